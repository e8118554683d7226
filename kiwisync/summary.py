"""What a command did, as the Python API returns it and `--json` prints it."""

from dataclasses import dataclass, field
from typing import Literal

Outcome = Literal["ok", "stopped", "skipped", "attention", "busy", "failed"]

_NOUNS = {"products": "product", "sales": "sale", "customer_subscriptions": "subscription", "abandoned_carts": "cart"}


def noun_of(table: str) -> str:
    """What people call a record of a root table."""
    return _NOUNS.get(table) or table.removesuffix("s").replace("_", " ")


def reading_order(table: str) -> tuple[int, str]:
    return [*_NOUNS, table].index(table), table


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


@dataclass(frozen=True, slots=True)
class Change:
    """One difference. An insert names the row; the other actions name one field of it."""

    table: str
    record_id: str
    row_id: str
    action: Literal["insert", "update", "delete", "restore"]
    field: str | None = None
    old: str | None = None
    new: str | None = None


@dataclass(frozen=True)
class RunSummary:
    """One account and stream. The four counts are of rows, children included."""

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
    """What a dry run would write; empty otherwise."""
    records: dict[str, dict[str, int]] = field(default_factory=dict, hash=False)
    """The same four counts of whole records, by root table: `records["sales"]["inserted"]`."""


@dataclass(frozen=True)
class Summary:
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
        """True where the command line would exit 3."""
        return any(run.outcome == "attention" for run in self.runs)
