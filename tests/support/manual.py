"""The queries that the manual prints."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
QUESTIONS = dict(
    re.findall(r"^-- (\d+(?:, [a-z ]+)?)\. .*\n([^;]+);", (ROOT / "docs/bi.md").read_text("utf-8"), re.MULTILINE)
)
"""This has the query for each of the twenty questions, by its number."""


def printed_queries():
    """Yield each query of an SQL block or of a `kiwisync sql` command, on any page."""
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))):
        text = page.read_text("utf-8")
        for block in re.findall(r"^ *```sql\n(.*?)```", text, re.MULTILINE | re.DOTALL):
            yield from filter(None, map(str.strip, re.sub(r"--.*", "", block).split(";")))
        yield from re.findall(r'kiwisync sql [^"\n]*"(SELECT [^"]+)"', text)
