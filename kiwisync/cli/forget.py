"""`kiwisync forget` erases a buyer's personal data."""

from collections import Counter
from typing import TYPE_CHECKING, Annotated

import typer

from kiwisync.cli import output
from kiwisync.cli.shell import Shell, command
from kiwisync.clock import Clock
from kiwisync.summary import counted, noun_of

if TYPE_CHECKING:
    from kiwisync.commands.forget import Traces
    from kiwisync.model.records import Row


_NO_RECORD = "No record has that e-mail; check the spelling"


@command("forget")
def main(
    shell: Shell,
    email: Annotated[str, typer.Argument(metavar="EMAIL", help="The buyer's e-mail.")],
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Say what would be erased, and write nothing.")] = False,
) -> None:
    """Erase a buyer's personal data for good. Their sales stay."""
    from kiwisync.commands.forget import access_of, find_buyer, forget_buyer
    from kiwisync.commands.migrate import upgrade_existing
    from kiwisync.store.database import Database
    from kiwisync.store.migrate import require_current

    settings = shell.settings("nothing")
    with Database(settings.database_url, settings.schema, read_only=dry_run) as database:
        if dry_run:
            require_current(database)
            _show_traces(shell, database.label, find_buyer(database, email))
            _warn_of_access(access_of(database, email), "would end")
            return
        upgrade_existing(database)
        access = access_of(database, email)
        records = forget_buyer(database, email, Clock().now())
    found = f"Erased the buyer from {counted(records, 'record')}" if records else _NO_RECORD
    shell.tell(f"{database.label}: {found}. Their personal data will not be stored from now on.", records=records)
    _warn_of_access(access, "ended")


def _warn_of_access(access: "list[Row]", verb: str) -> None:
    if access:
        products = ", ".join(f"{row['product_name'] or row['product_id']} ({row['account']})" for row in access)
        advice = "An app that reads customer_access must let them in some other way, even if they buy again."
        output.log.warning(f"This {verb} the buyer's access to {products}. {advice}", extra={"action": "forget"})


def _show_traces(shell: Shell, label: str, traces: "Traces") -> None:
    if shell.json:
        places = [dict(zip(("account", "table", "id"), place, strict=True)) for place in traces.places]
        output.print_json({"dry_run": True, "records": len(places), "places": places, "payloads": traces.payloads})
        return
    kinds = [counted(number, noun_of(table)) for table, number in Counter(place[1] for place in traces.places).items()]
    kinds += [f"{counted(number, 'payload')} in {table}" for table, number in traces.payloads.items() if number]
    output.print_line(f"{label}: " + (f"Would erase the buyer from {', '.join(kinds)}." if kinds else f"{_NO_RECORD}."))
    for account, table, record_id in traces.places:
        output.print_line(f"  {account} {table} {record_id}", indent=4)
    output.print_line("Dry run: nothing was written.")
