"""`verify`: find where the tables differ from the API, without writing."""

from collections.abc import Callable
from dataclasses import replace
from datetime import datetime, time, timedelta

from kiwisync.engine.run import Run
from kiwisync.engine.streams.batches import StreamRunner
from kiwisync.engine.streams.options import Options
from kiwisync.errors import PlatformError
from kiwisync.http.client import Client
from kiwisync.platforms.streams import Batch, TimeRange, Totals
from kiwisync.store import inventory
from kiwisync.summary import counted

_DAYS = 30
_TIME_TO_BE_LISTED = timedelta(hours=1)


def compare(run: Run, client: Client, options: Options) -> None:
    stream = run.platform.stream(run.stream)
    runner = StreamRunner(run, client, replace(options, allow_mass_delete=True), hides_state=stream.verify is None)
    runner.commit_all((stream.verify or stream.sync)(runner.reading))
    if stream.table == "sales":
        _report_unconfirmed_sales(run, runner)
    if stream.totals:
        _show_totals(run, client, stream.totals)


def _report_unconfirmed_sales(run: Run, runner: StreamRunner) -> None:
    """Name the stored sales that the API has not shown, and those whose status another source has overruled."""
    reading = runner.reading
    created = reading.since, reading.now - _TIME_TO_BE_LISTED
    with run.job.database.read() as connection:
        expected = inventory.unconfirmed_sales(connection, run.name, *created)
        exported = inventory.count_only_exported(connection, run.name, reading.since)
    if runner.stream.verify is None:  # Its `sync` has read every sale, so confirmed ones must have come too.
        expected |= runner.stored.sale_creation_times(created).keys()
    expected -= {key.record_id for key in runner.stored.at_start[1] if key.kind == "set_aside"}
    runner.commit(Batch(unlisted=sorted(key for key in expected if ("sales", key) not in run.preview.compared)))
    if exported:
        run.messages.say(
            f"No count covers the {counted(exported, 'sale')} that only an export has told of. "
            "If a sync leaves that number as it is, check that the file was this account's."
        )
    for sale_id, status, winner in run.preview.overruled:
        run.messages.flag(
            f"Sale {sale_id} is {status} in the API, but a later webhook or export made it {winner}. "
            "Look it up on the platform; the API's next change settles it."
        )


def _show_totals(run: Run, client: Client, totals: Callable[[Client, TimeRange], Totals | None]) -> None:
    """Print the platform's own totals beside ours. It does not define them, so a difference is no fault."""
    zone, platform = run.context.zone, run.platform.name.capitalize()
    end = datetime.combine(run.job.runtime.clock.now().astimezone(zone).date(), time(), zone)
    start, last = end - timedelta(days=_DAYS), end - timedelta(milliseconds=1)
    try:
        if (theirs := totals(client.impatient(), (start, last))) is None:
            return
    except PlatformError as error:
        run.messages.say(f"{platform}'s own totals could not be read: {error}")
        return
    with run.job.database.read() as connection:
        ours = inventory.paid_totals(connection, run.name, start.date(), last.date())
    nets = " and ".join(f"{currency} {cents / 100:,.2f}" for currency, _, cents in ours if cents is not None)
    number = "no number of" if theirs.sales is None else f"{theirs.sales:,.0f}"
    net = "no net" if theirs.net_cents is None else f"a net of {theirs.net_cents / 100:,.2f}"
    run.messages.say(
        f"From {start:%Y-%m-%d} to {last:%Y-%m-%d}, {platform}'s own totals are {number} sales and {net}. "
        f"Ours are {sum(row[1] for row in ours):,} paid sales and a net of {nets or '0.00'}, by the day of the order. "
        f"{platform} does not say what it counts, so they may differ."
    )
