"""Read Chargefy's list of events, which names every sale that has changed in the last 30 days."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

from kiwisync.mapping.fields import id_of
from kiwisync.model.records import Document
from kiwisync.platforms.chargefy import sales


@dataclass
class Changes:
    """This is what some events say about sales."""

    sale_ids: list[str] = field(default_factory=list)
    disputes: dict[str, str] = field(default_factory=dict)
    """This has the id of each sale's newest dispute."""
    payments: list[Document] = field(default_factory=list)


def changes_in(events: Iterable[Any]) -> Changes:
    """Read events, newest first. Their names are not all known, so each is judged by the object that it holds."""
    changes = Changes()
    for event in events:
        snapshot = sales.inner(sales.inner(event, "data"), "object")
        if (sale_id := sales.sale_id_of(snapshot)) and not sales.is_test(event):
            changes.sale_ids.append(sale_id)
            changes.payments += sales.payment_in(event)
            if snapshot["object"] == "dispute" and (dispute_id := id_of(snapshot)):
                changes.disputes.setdefault(sale_id, dispute_id)
    return changes


def stamp(moment: datetime) -> str:
    return f"{moment.astimezone(UTC):%Y-%m-%dT%H:%M:%SZ}"


def since(moment: datetime) -> dict[str, str]:
    return {"created_at[gte]": stamp(moment)}
