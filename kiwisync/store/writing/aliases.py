"""Find the real id of a sale that a payload names by its alias.

A payload that comes before its sale is stored under the alias. It moves to the real id as a provisional sale does.
"""

from collections.abc import Sequence

import sqlalchemy as sa

from kiwisync.model.records import EXPORTED, Record
from kiwisync.store import bulk
from kiwisync.store.schema.sales import ALIASED, sales
from kiwisync.store.writing.provisional import Pairs


def stated(records: Sequence[Record]) -> Pairs:
    """Return the real id of each alias that these records give."""
    return {it.row["alias_id"]: it.id for it in records if it.row.get("alias_id") not in (None, it.id)}


def ask_pairs(connection: sa.Connection, account: str, records: Sequence[Record]) -> bulk.Answer[Pairs]:
    """Ask which of these records name a stored sale by its alias. A whole sale from the API has its real id."""
    doubtful = (it for it in records if it.table == sales.name and not (it.row.get("confirmed") and it.creates))
    ids = {it.id for it in doubtful if not it.id.startswith(EXPORTED)}
    found = bulk.ask_rows(connection, sales, account, "alias_id", ids, ("id", "alias_id"), ALIASED.text)
    return lambda: {row["alias_id"]: row["id"] for row in found() if row["alias_id"] != row["id"]}
