"""Give rows their product once it is known: an exported row by its name, and a sale's line by its price."""

from kiwisync.engine import writing
from kiwisync.engine.run import Run
from kiwisync.model.records import Record, plain_name
from kiwisync.store.subscriptions import queue
from kiwisync.store.writing import lines, payloads, product_links, writer
from kiwisync.store.writing.diff import Diff, amend

_BATCH = 5000
_LINES = 500


def link_products(run: Run) -> None:
    if run.job.dry_run:
        return
    with run.job.database.read() as connection:
        linkable = lines.ask_linkable(connection, run.name, "", _LINES)
        unlinked = product_links.ask_unlinked_names(connection, run.name)() if run.platform.exports else []
        ids = product_links.ask_ids(connection, run.name)() if unlinked else {}
        sale_ids = linkable()
    while sale_ids:
        sale_ids = _link_lines(run, sale_ids)
    for table, name in unlinked:
        while (product_id := ids.get(plain_name(name))) and _link_some(run, table, name, product_id):
            pass


def _link_lines(run: Run, sale_ids: list[str]) -> list[str]:
    """Store these sales again from their payloads, which finds their lines' products. Return the next such sales."""
    with run.transaction() as connection:
        mapped = [payloads.record_of(row, run.map) for row in payloads.load(connection, run.name, "sales", sale_ids)]
        writing.store(run, connection, [item for item in mapped if isinstance(item, Record)], "fill")
        return lines.ask_linkable(connection, run.name, sale_ids[-1], _LINES)()


def _link_some(run: Run, table: str, name: str, product_id: str) -> int:
    with run.transaction() as connection:
        rows = product_links.unlinked_rows(connection, run.name, table, name, _BATCH)
        diff = Diff(run.now(), completed={row["id"] for row in rows})
        for row in rows:
            amend(diff, table, row, {"product_id": product_id})
        run.counts.add(diff)
        writer.apply(connection, writer.Plan(run.name, diff), run.id)
        if table == queue.EXPORT:
            writing.enqueue(run, connection, [queue.Item("", queue.SUBSCRIPTION, row["id"]) for row in rows])
    return len(rows)
