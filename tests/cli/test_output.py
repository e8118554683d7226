"""What cron and a shell's pipeline get."""

import json
import os
import re

import pytest

from kiwisync import __version__
from kiwisync.simulator.kiwify import Kiwify


def test_cron_gets_plain_lines_and_quiet_gets_nothing(lite, cli):
    kiwify = lite.add(Kiwify)
    assert re.fullmatch(r"(kiwify \w+: ok; [\w ,.;]+\n){2}", cli(lite, "sync").out)
    quiet = cli(lite, "sync", "--quiet")
    assert quiet.out + quiet.err == ""
    kiwify.fail(503, path="/products/")
    logged = [json.loads(line) for line in cli(lite, "sync", "--log-format", "json").err.splitlines()]
    assert [(line["action"], line["account"]) for line in logged] == [("retry", "kiwify")]


def test_version(cli):
    assert cli("--version").out == f"kiwisync {__version__}\n"


@pytest.mark.parametrize("stream", ["stdout", "stderr"])
def test_a_reader_that_has_left_changes_neither_the_work_nor_the_exit_code(new_site, stream):
    with new_site("sqlite", migrated=False) as site:
        site.add(Kiwify, name="good")
        site.add(Kiwify, name="bad", client_secret="wrong")
        reader, writer = os.pipe()
        os.close(reader)
        # Only a new interpreter flushes its streams as it exits, which can change the exit code.
        options = {stream: writer, "prelude": "pass"}
        codes = [site.spawn(*words, **options).wait(60) for words in (["sync"], ["sql", "SELECT 1"])]
        os.close(writer)
        assert (codes, site.count("products")) == ([1, 0], 3)
