"""Run a process under a limit of the operating system."""


def limit(resource, size):
    return f"import resource; resource.setrlimit(resource.RLIMIT_{resource}, ({size}, {size}))"


def failure(process):
    output = process.communicate(timeout=120)[0]
    assert "Traceback" not in output
    return process.returncode, output
