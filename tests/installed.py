"""Install kiwisync as users do, from a wheel and from a git URL, and follow the guides far from the checkout."""

import os
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

from tests.support import guide

ROOT = Path(__file__).parents[1]


def run(*command, **options):
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL, **options)


def try_out(environment, folder, page):
    folder.mkdir()
    run(environment / "bin/kiwisync", "--version", cwd=folder)
    guide.follow(page, folder, environment / "bin/python")
    assert 'class="up"' in (folder / "kiwisync-demo.html").read_text(encoding="utf-8")


def main():
    os.environ.pop("PYTHONPATH", None)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        run(sys.executable, "-m", "build", "--outdir", folder, ROOT, stderr=subprocess.DEVNULL)
        venv.create(folder / "venv")
        pip = [sys.executable, "-m", "pip", "--python", folder / "venv/bin/python", "install", "--quiet"]
        run(*pip, "--constraint", ROOT / "constraints.txt", *folder.glob("*.whl"))
        try_out(folder / "venv", folder / "from-wheel", "guia.md")
        run(*pip, "--force-reinstall", "--no-deps", f"git+{ROOT.as_uri()}")
        try_out(folder / "venv", folder / "from-git", "guide.md")
    print("The wheel and the git URL both install and run.")


if __name__ == "__main__":
    main()
