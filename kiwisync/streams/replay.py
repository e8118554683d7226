"""Map what is stored again, with no request: after an upgrade, a change of time zone, or damage to a table."""

from kiwisync.pipeline import reporting, writing
from kiwisync.pipeline.run import Run
from kiwisync.records import Record, Rejected
from kiwisync.store import accounts, inbox, payloads, problems
from kiwisync.streams import deliveries

_BATCH = 500


def replay(run: Run) -> None:
    deliveries.unwrap_stored(run)
    after = None
    while True:
        if run.job.runtime.halt.is_set():
            run.remarks.flag("Stopped before the end. Run `kiwisync replay` again.")
            return
        with run.job.database.read() as connection:
            rows = payloads.next_batch(connection, run.name, after, _BATCH)
        if not rows:
            break
        after = max(row["record_id"] for row in rows)
        mapped = [payloads.record_of(row, run.map) for row in sorted(rows, key=lambda row: row["stored_at"])]
        for item in mapped:
            if isinstance(item, Rejected):
                run.remarks.flag(
                    f"The stored payload of {item.id} no longer maps: {item.reason}. Its rows stay as they are."
                )
        writing.write(run, [item for item in mapped if isinstance(item, Record)], origin="stored")
    _retry_set_aside(run)
    with run.transaction() as connection:
        accounts.change(connection, run.name, timezone=run.job.settings.timezone)
        inbox.requeue(connection, run.name)
    if run.platform.webhooks:
        deliveries.book_pending(run)
        reporting.flag_open(run, "webhooks", origin="webhook")


def _retry_set_aside(run: Run) -> None:
    with run.job.database.read() as connection:
        still_open = problems.open_ones(connection, run.name)
    for (stream, record_id, kind), problem in still_open.items():
        if kind != "set_aside" or stream == "webhooks":
            continue
        with run.transaction() as connection:
            mapped = run.map(problems.document_of(connection, problem.id))
            first = mapped[0]
            if isinstance(first, Rejected) or (problem.origin == "api" and first.id != record_id):
                run.remarks.flag(problem.message)
            else:
                writing.store(run, connection, mapped, "stored")
                problems.close(connection, [problem.id], run.job.runtime.clock.now())
