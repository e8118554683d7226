"""For `verify`: the platform's own totals beside ours. It does not define them, so a difference is no fault."""

from datetime import datetime, time, timedelta

from kiwisync.engine.run import Run
from kiwisync.errors import PlatformError
from kiwisync.http.client import Client
from kiwisync.store import inventory

_DAYS = 30


def show_totals(run: Run, client: Client) -> None:
    assert run.platform.sales is not None
    zone, platform = run.context.zone, run.platform.name.capitalize()
    end = datetime.combine(run.job.runtime.clock.now().astimezone(zone).date(), time(), zone)
    start, last = end - timedelta(days=_DAYS), end - timedelta(milliseconds=1)
    try:
        if (theirs := run.platform.sales.totals(client.impatient(), (start, last))) is None:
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
