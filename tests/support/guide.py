"""Follow a guide's kiwisync commands against the simulator, and hold what they print to its samples."""

import re
import shlex
import sys
from contextlib import closing
from pathlib import Path

import httpx

from kiwisync.settings.loading import read_dotenv
from kiwisync.simulator import Simulator
from kiwisync.simulator.kiwify import Kiwify
from tests.support.postgres import free_port
from tests.support.site import Site, wait_until
from tests.support.terminal import converse

DOCS = Path(__file__).parents[2] / "docs"
LANGUAGES = {"guide.md": "", "guia.md": "pt-BR"}
"""The language that each guide's reader chooses."""
_QUESTIONS = {
    "guide.md": ("Language", "Platform", "Client id", "Client secret", "Account id", "Database", "token"),
    "guia.md": ("Idioma", "Plataforma", "client_id", "client_secret", "account_id", "Banco de dados", "Token"),
}
_NUMBER = r"\d[\d,.]*"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text(encoding="utf-8"), re.DOTALL)


def follow(page, folder, python=sys.executable):
    """Returns the commands that it ran."""
    with Simulator() as simulator, closing(Site("sqlite:///kiwisync.db", simulator, folder)) as site:
        site.python = python
        return _follow(page, site)


def _follow(page, site):
    kiwify = site.add(Kiwify, 10)
    kiwify.add_sales(300, days=200)
    variables = {f"KIWIFY_{name.upper()}": kiwify.options[name] for name in ("base_url", "requests_per_minute")}
    typed = (LANGUAGES[page][:2], "", *kiwify.credentials.values(), kiwify.store_id, "", "")
    answers = list(zip(_QUESTIONS[page], typed, strict=True))
    text = (DOCS / page).read_text(encoding="utf-8")
    steps = re.findall(r"```sh\nkiwisync (.+)\n```\n(?:\n```text\n([^`]+)```)?", text)
    for line, sample in steps:
        if line == "run":
            code, screen = _look_at_the_live_report(site, variables, LANGUAGES[page] or "en")
        else:
            code, screen = converse(site, shlex.split(line), *answers * (line == "init"), variables=variables)
        assert (code, re.search(_pattern(sample), screen) is not None) == (0, True), screen
    assert f'lang="{LANGUAGES[page] or "en"}"' in (site.folder / "kiwisync-demo.html").read_text(encoding="utf-8")
    return [line.split()[0] for line, _ in steps]


def _pattern(sample):
    """Numbers, rules and spacing may differ, and … stands for any one word."""
    words = re.escape(re.sub("-{2,}", "…", re.sub(_NUMBER, "0", " ".join(sample.split()))))
    return words.replace(r"\ ", r"\s+").replace("0", _NUMBER).replace("…", r"\s*\S+")


def _look_at_the_live_report(site, variables, language):
    port, log = free_port(), site.folder / "run.log"
    with log.open("w") as file:
        process = site.spawn("run", "--port", port, variables=variables, stdout=file)
    wait_until(lambda: "/report" in log.read_text() or process.poll() is not None)
    password = read_dotenv(site.folder / ".env")["KIWISYNC_REPORT_PASSWORD"]
    page = httpx.get(f"http://127.0.0.1:{port}/report", auth=("anyone", password), trust_env=False, timeout=60)
    assert (page.status_code, f'lang="{language}"' in page.text) == (200, True)
    process.terminate()
    return process.wait(30), log.read_text()
