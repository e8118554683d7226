"""Give exported rows their product's id, once a product of that name is known."""

from kiwisync.engine import writing
from kiwisync.engine.run import Run
from kiwisync.model.records import plain_name
from kiwisync.store.subscriptions import queue
from kiwisync.store.writing import product_links, writer
from kiwisync.store.writing.diff import Diff, amend

_BATCH = 5000


def link_products(run: Run) -> None:
    if run.job.dry_run or not run.platform.exports:
        return
    with run.job.database.read() as connection:
        unlinked = product_links.ask_unlinked_names(connection, run.name)()
        ids = product_links.ask_ids(connection, run.name)() if unlinked else {}
    for table, name in unlinked:
        while (product_id := ids.get(plain_name(name))) and _link_some(run, table, name, product_id):
            pass


def _link_some(run: Run, table: str, name: str, product_id: str) -> int:
    with run.transaction() as connection:
        rows = product_links.unlinked_rows(connection, run.name, table, name, _BATCH)
        diff = Diff(run.job.runtime.clock.now(), completed={row["id"] for row in rows})
        for row in rows:
            amend(diff, table, row, {"product_id": product_id})
        run.counts.add(diff)
        writer.apply(connection, writer.Plan(run.name, diff), run.id)
        if table == queue.EXPORT:
            writing.enqueue(run, connection, [queue.Item("", queue.SUBSCRIPTION, row["id"]) for row in rows])
    return len(rows)
