"""These types say what a command did. The Python API returns them, and `--json` prints them."""

from dataclasses import dataclass, field
from typing import Literal

Outcome = Literal["ok", "stopped", "skipped", "attention", "busy", "failed"]

_NOUNS = {
    "products": "product",
    "sales": "sale",
    "customer_subscriptions": "subscription",
    "listed_subscriptions": "subscription",
    "abandoned_carts": "cart",
}


def noun_of(table: str) -> str:
    """Return what people call one record of a root table, such as "cart" for `abandoned_carts`."""
    return _NOUNS.get(table) or table.removesuffix("s").replace("_", " ")


def reading_order(table: str) -> tuple[int, str]:
    """Return a sort key that puts products, sales, subscriptions and carts first, and other tables after them."""
    return [*_NOUNS, table].index(table), table


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


@dataclass(frozen=True, slots=True)
class Change:
    """This is one change to a row. An insert names only the row, and the other actions also name one field of it."""

    table: str
    record_id: str
    row_id: str
    action: Literal["insert", "update", "delete", "restore"]
    field: str | None = None
    old: str | None = None
    new: str | None = None


@dataclass(frozen=True)
class RunSummary:
    """This says what a run did for one account and stream.

    The four counts are of rows, those of child tables included.
    """

    account: str
    stream: str
    outcome: Outcome
    inserted: int = 0
    updated: int = 0
    deleted: int = 0
    unchanged: int = 0
    requests: int = 0
    retries: int = 0
    seconds: float = 0.0
    messages: tuple[str, ...] = ()
    changes: tuple[Change, ...] = field(default=(), repr=False)
    """These are the changes that a dry run would have written. After a real run there are none."""
    records: dict[str, dict[str, int]] = field(default_factory=dict, hash=False)
    """These are the same four counts of whole records, by root table, as in `records["sales"]["inserted"]`."""


@dataclass(frozen=True)
class Summary:
    """This holds the runs of one command, and adds up their counts."""

    runs: tuple[RunSummary, ...]

    @property
    def inserted(self) -> int:
        return sum(run.inserted for run in self.runs)

    @property
    def updated(self) -> int:
        return sum(run.updated for run in self.runs)

    @property
    def deleted(self) -> int:
        return sum(run.deleted for run in self.runs)

    @property
    def unchanged(self) -> int:
        return sum(run.unchanged for run in self.runs)

    @property
    def needs_attention(self) -> bool:
        """Return whether any run needs a person's attention, for which the command line would exit with 3."""
        return any(run.outcome == "attention" for run in self.runs)
