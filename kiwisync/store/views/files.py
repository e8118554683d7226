"""Read the views' files. Jinja is loaded only to render them."""

import hashlib
import re
from dataclasses import dataclass
from graphlib import TopologicalSorter
from pathlib import Path
from typing import TYPE_CHECKING

from kiwisync.model.records import MAPPERS_REVISION

if TYPE_CHECKING:
    import jinja2

FOLDER = Path(__file__).parent


@dataclass(frozen=True)
class View:
    name: str
    description: str
    columns: dict[str, str]
    """The description of each, in their order."""
    query: str


def names() -> list[str]:
    return [file.stem for file in _files() if not file.name.startswith("_")]


def digest() -> str:
    """Of all the files, macros included."""
    return fingerprint([MAPPERS_REVISION, *((file.name, file.read_text(encoding="utf-8")) for file in _files())])


def fingerprint(value: object) -> str:
    return hashlib.blake2b(ascii(value).encode(), digest_size=8).hexdigest()


def jinja_environment(dialect: str) -> "jinja2.Environment":
    """Return an environment that renders SQL for this database, and has the macros of `_macros.sql`."""
    import jinja2

    environment = jinja2.Environment(loader=jinja2.FileSystemLoader(FOLDER), undefined=jinja2.StrictUndefined)
    macros = environment.get_template("_macros.sql").make_module({"postgres": dialect == "postgresql"})
    environment.globals |= {name: value for name, value in vars(macros).items() if not name.startswith("_")}
    environment.globals["mappers_revision"] = MAPPERS_REVISION
    return environment


def render(dialect: str) -> list[View]:
    """Return the views, each after those that it reads."""
    environment = jinja_environment(dialect)
    views = {name: _parse(name, environment.get_template(f"{name}.sql").render()) for name in names()}
    reads = {name: sorted(_words(view.query) & views.keys() - {name}) for name, view in views.items()}
    return [views[name] for name in TopologicalSorter(reads).static_order()]


def _files() -> list[Path]:
    return sorted(FOLDER.glob("[!.]*.sql"), key=lambda file: file.name)


def _words(query: str) -> set[str]:
    return set(re.findall(r"\w+", re.sub(r"'[^']*'|--.*", " ", query)))


def _parse(name: str, text: str) -> View:
    """A file opens with a comment: the description, a line of `--`, and `-- column: description` for each column."""
    parts = re.fullmatch(r"\s*((?:-- .+\n)+)--\n((?:-- \w+: .+\n(?:--  .+\n)*)+)\n((?s:.+))", text)
    if parts is None:
        raise ValueError(f"{name}.sql must open with its description and its columns, as the other views do.")
    columns = re.findall(r"-- (\w+): (.+\n(?:--  .+\n)*)", parts[2])
    query = parts[3].strip().removesuffix(";")
    return View(name, _prose(parts[1]), {column: _prose(lines) for column, lines in columns}, query)


def _prose(comment: str) -> str:
    return " ".join(re.sub(r"(?m)^--", "", comment).split())
