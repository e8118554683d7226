"""On a terminal of 80 columns nothing breaks inside a word, and a pipe gets one line for each item."""

import contextlib
import os
import pty
import re
import shlex
import termios

from rich.cells import cell_len

from kiwisync.cli.output import wrap
from kiwisync.simulator.kiwify import Kiwify


def on_screen(site, *arguments):
    """What a terminal is sent, less the progress bars. It would break any line that is too wide."""
    screen, program = pty.openpty()
    termios.tcsetwinsize(program, (24, 80))
    process = site.spawn(*arguments, stdin=program, stdout=program, stderr=program)
    os.close(program)
    sent = b""
    with os.fdopen(screen, "rb", buffering=0) as reader, contextlib.suppress(OSError):  # Linux ends a terminal with EIO
        while chunk := reader.read(4096):
            sent += chunk
    process.wait(60)
    lines = [re.sub(r"\x1b\[[\d;?]*\w", "", line).rpartition("\r")[2] for line in sent.decode().split("\r\n")]
    # One word, such as a path, may be longer than any line.
    assert [line for line in lines if cell_len(line) > 80 and " " in line] == []
    return "\n".join(line for line in lines if "━" not in line)


def words(text):
    return re.sub(r"\([^(]+\sago\)", "", text).split()


def pasted(text):
    return shlex.split(text[text.rindex("  kiwisync ") :].replace("\\\n", ""))[1:]


def test_the_demo_fits_and_its_next_command_can_be_pasted(lite):
    shown = on_screen(lite, "demo")
    assert re.search(r"\ndemo-kiwify sales: ok; [\d,]+ new sales; ", shown)
    assert re.search(r"^platform +product_name +amount +currency\n", on_screen(lite, *pasted(shown)))


def test_the_screen_has_the_same_words_as_a_pipe(lite, cli):
    kiwify = lite.add(Kiwify, name="escola-de-cursos-online")
    kiwify.add_sales(8, days=3)
    next(iter(kiwify.products.values()))["price"] = "?"
    shown = on_screen(lite, "sync")
    assert re.search(r"warning: \[escola-de-cursos-online\] Set aside.*\n  \w", shown)
    for command in (["status", "--problems"], ["check"]):
        piped, shown = cli(lite, *command).out, on_screen(lite, *command)
        assert (max(map(len, piped.splitlines())) > 80, words(shown)) == (True, words(piped))


def test_a_long_repair_can_be_pasted(lite, cli):
    kiwify = lite.add(Kiwify)
    lite.sync()
    lite.execute("UPDATE products SET name = 'Errado'")
    shown = on_screen(lite, "verify")
    assert pasted(shown) == ["backfill", "products", *sorted(kiwify.products), "--account", "kiwify"]


def test_a_table_that_is_too_wide_becomes_one_block_for_each_row(lite, cli):
    text = "Curso 🚀🚀🚀 de pão-de-queijo " * 6
    query = f"SELECT 1 AS number, '{text}' AS name UNION ALL SELECT 2, NULL"
    shown = on_screen(lite, "sql", query)
    assert shown.startswith("-[ row 1 ]\nnumber | 1\nname   | Curso")
    assert shown.endswith("-[ row 2 ]\nnumber | 2\nname   |\n")
    assert text.strip() in " ".join(shown.split())
    assert len(cli(lite, "sql", query).out.splitlines()) == 4
    assert on_screen(lite, "sql", "SELECT * FROM sales").startswith("No rows. The columns are account, id,")


def test_a_command_in_a_message_stays_on_one_line():
    assert wrap("If so, run `kiwisync sync --dry-run`. Then look.", 30).splitlines() == [
        "If so, run",
        "  `kiwisync sync --dry-run`.",
        "  Then look.",
    ]


def test_a_number_stays_with_what_it_counts():
    assert wrap("sales: ok; 1,200 requests", 20) == "sales: ok;\n  1,200 requests"
