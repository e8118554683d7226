"""Turn the `.sql` templates in this folder into the definitions of the views, for PostgreSQL or for SQLite."""

import hashlib
import re
from dataclasses import dataclass
from graphlib import TopologicalSorter
from pathlib import Path
from typing import TYPE_CHECKING

from kiwisync.model import statuses
from kiwisync.model.records import MAPPERS_REVISION, WHOLE_RECORD
from kiwisync.store.schema.history import HISTORIES

if TYPE_CHECKING:
    import jinja2  # Most runs render nothing, so they are spared the time of this import.

FOLDER = Path(__file__).parent


def _sql_list(words: tuple[str, ...]) -> str:
    return "(" + ", ".join(f"'{word}'" for word in words) + ")"


def _catalogue_columns() -> dict[str, dict[str, str]]:
    """Return each catalogue table's own columns with their kinds, less those whose changes are not to be shown."""
    return {
        name: {
            str(column.name): column.info["kind"]
            for column in history.columns
            if not (column.primary_key or column.name == "valid_to" or {"quiet", "personal"} & column.info.keys())
        }
        for name, history in HISTORIES.items()
    }


# Every template can use these names, as in `status IN {{ paid }}`.
_CONSTANTS = {
    "mappers_revision": MAPPERS_REVISION,
    "whole_record": WHOLE_RECORD,
    "catalogue": _catalogue_columns(),
    "waiting": _sql_list(statuses.WAITING),
    "paid": _sql_list(statuses.PAID),
    "contested": _sql_list(statuses.CONTESTED),
    "returned": _sql_list(statuses.RETURNED),
}


@dataclass(frozen=True)
class View:
    name: str
    description: str
    columns: dict[str, str]
    """This maps each column's name to its description, in the order of the columns."""
    query: str


def names() -> list[str]:
    return [file.stem for file in _files() if not file.name.startswith("_")]


def digest() -> str:
    """Return a hash of all that the views are made from, which shows without rendering whether they changed."""
    return fingerprint([_CONSTANTS, *((file.name, file.read_text(encoding="utf-8")) for file in _files())])


def fingerprint(value: object) -> str:
    return hashlib.blake2b(ascii(value).encode(), digest_size=8).hexdigest()


def jinja_environment(dialect: str) -> "jinja2.Environment":
    """Return an environment that renders SQL for this database, and has the macros of `_macros.sql`."""
    import jinja2  # Most runs render nothing, so they are spared the time of this import.

    environment = jinja2.Environment(loader=jinja2.FileSystemLoader(FOLDER), undefined=jinja2.StrictUndefined)
    environment.globals |= _CONSTANTS | {"postgres": dialect == "postgresql"}
    macros = environment.get_template("_macros.sql").make_module()
    environment.globals |= {name: value for name, value in vars(macros).items() if not name.startswith("_")}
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
    """Split a rendered file into its descriptions and its query.

    The file opens with a comment: the view's description, a line of `--`, and `-- column: description` for each column.
    """
    parts = re.fullmatch(r"\s*((?:-- .+\n)+)--\n((?:-- \w+: .+\n(?:--  .+\n)*)+)\n((?s:.+))", text)
    if parts is None:
        raise ValueError(f"{name}.sql must open with its description and its columns, as the other views do.")
    columns = re.findall(r"-- (\w+): (.+\n(?:--  .+\n)*)", parts[2])
    query = parts[3].strip().removesuffix(";")
    return View(name, _prose(parts[1]), {column: _prose(lines) for column, lines in columns}, query)


def _prose(comment: str) -> str:
    return " ".join(re.sub(r"(?m)^--", "", comment).split())
