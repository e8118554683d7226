"""Install kiwisync as users do, from a wheel and from a git URL, and run it far from the checkout."""

import os
import sqlite3
import subprocess
import sys
import tempfile
import venv
from contextlib import closing
from pathlib import Path

from kiwisync.simulator import Simulator
from kiwisync.simulator.kiwify import Kiwify
from tests.support.site import PREFIXES

ROOT = Path(__file__).parents[1]


def run(*command, **options):
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL, **options)


def try_out(program, folder):
    folder.mkdir()
    environment = {name: value for name, value in os.environ.items() if not name.startswith((*PREFIXES, "PYTHONPATH"))}
    run(program, "demo", "--quiet", cwd=folder, env=environment)
    assert 'class="up"' in (folder / "kiwisync-demo.html").read_text(encoding="utf-8")
    with Simulator() as simulator:
        kiwify = simulator.add(Kiwify)
        kiwify.add_products(4)
        (folder / ".env").write_text(
            "".join(f"KIWIFY_{key.upper()}={value}\n" for key, value in kiwify.options.items())
        )
        run(program, "sync", "--quiet", cwd=folder, env=environment)
    run(program, "report", "--language", "pt-BR", cwd=folder, env=environment)
    assert "Relatório" in (folder / "kiwisync-report.html").read_text(encoding="utf-8")
    with closing(sqlite3.connect(folder / "kiwisync.db")) as database:
        assert database.execute("SELECT count(*) FROM products").fetchone() == (4,)


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        run(sys.executable, "-m", "build", "--outdir", folder, ROOT, stderr=subprocess.DEVNULL)
        venv.create(folder / "venv")
        pip = [sys.executable, "-m", "pip", "--python", folder / "venv/bin/python", "install", "--quiet"]
        run(*pip, "--constraint", ROOT / "constraints.txt", *folder.glob("*.whl"))
        try_out(folder / "venv/bin/kiwisync", folder / "from-wheel")
        run(*pip, "--force-reinstall", "--no-deps", f"git+{ROOT.as_uri()}")
        try_out(folder / "venv/bin/kiwisync", folder / "from-git")
    print("The wheel and the git URL both install and run.")


if __name__ == "__main__":
    main()
