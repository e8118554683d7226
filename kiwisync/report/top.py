"""This module reads the figures at the top of the report, each beside what it was in the period before."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, date, datetime
from decimal import ROUND_HALF_UP, Decimal
from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple

import sqlalchemy as sa

from kiwisync.platforms.base import Platform
from kiwisync.report import coverage
from kiwisync.report.coverage import Coverage, History
from kiwisync.report.periods import DAY, ROLLING, Comparison, compare, ends, month_end_by, month_end_from, preset
from kiwisync.report.queries import DateRange, Row, Selection, in_currency, rows, total
from kiwisync.store.views.files import jinja_environment

_RECENT = ("today", "7d", "30d", "month")
_USUAL_RENEWAL = 30 * DAY
"""MRR is known only once the data is old enough to have a charge of every monthly subscriber."""
_USUAL_WAIT = 7 * DAY
_LONGEST_WAIT = 60 * DAY
"""An older order is not searched for a Pix or boleto that can still be paid."""


class Value(NamedTuple):
    """This is a figure, or None if it is not known. `unknown` counts the amounts that it leaves out."""

    amount: Decimal | None
    unknown: int = 0
    checkouts: int = 0


class Change(NamedTuple):
    """This is a figure beside its earlier value, which is None if the data does not reach back that far."""

    now: Value
    before: Value | None
    is_fair: bool = True

    @property
    def difference(self) -> Decimal | None:
        """This is None unless both values are complete and can be compared."""
        now, before = self.now, self.before
        if before is None or now.amount is None or before.amount is None:
            return None
        return now.amount - before.amount if self.is_fair and not (now.unknown or before.unknown) else None


class Totals(NamedTuple):
    """These are the figures of one currency, over all the chosen accounts."""

    currency: str | None
    figures: dict[str, Change]
    """This has those of `net`, `gross`, `sales`, `ticket`, `waiting` and `mrr` that apply to the currency."""
    recent: dict[str, dict[str, Change]]
    """This has the `net` or the `gross` of today, 7 days, 30 days and this month."""
    accounts: set[str]
    gross_accounts: list[str]
    """The platforms of these accounts state no net, so their revenue is in `gross` and not in `net`."""
    covered: Coverage
    is_behind: bool
    """A figure has no percentage because too much of its period came after the last sync."""


class Top(NamedTuple):
    compared: Comparison
    recent: dict[str, Comparison]
    ends: tuple[datetime, datetime]
    """These are the last moments of the period and of the earlier one, at which waiting money is measured."""
    mrr_days: tuple[date, date]
    """MRR is stored only for today and for the end of each month, so it is given for these two days."""
    totals: list[Totals]


def read(
    connection: sa.Connection,
    selection: Selection,
    platforms: Mapping[str, Platform],
    histories: Sequence[History],
    compared: Comparison,
    now: datetime,
) -> Top:
    """Return the top, with the currency that has the most sales first. `now` is in the business time zone."""
    today, period = now.date(), compared.period
    recent = {name: compare(preset(name, today), now, name in ROLLING) for name in _RECENT}
    mrr_days = min(month_end_from(period.last), today), month_end_by(period.first - DAY)
    top = Top(compared, recent, ends(compared, now), mrr_days, [])
    may_share = len({platforms[account].name for account in selection.accounts}) < len(selection.accounts)
    queries = _queries(connection.dialect.name, selection.product_id is not None, may_share)

    def ask(sql: str, **values: Any) -> list[Row]:
        return rows(connection, sql, **selection.values, **values)

    cuts = sorted({it.cut_at for it in (compared, *recent.values()) if it.cut_at})
    of_cuts: dict[str, date] = {f"day{n}": at.date() for n, at in enumerate(cuts)}
    of_cuts |= {f"cut{n}": at.astimezone(UTC) for n, at in enumerate(cuts)}
    spans = _merged(days for it in (compared, *recent.values()) for days in (it.period, it.earlier))
    moved = [row for days in spans for row in ask(queries.movements(len(cuts)), **days._asdict(), **of_cuts)]
    sides = list(zip((period, compared.earlier), (end.astimezone(UTC) for end in top.ends), strict=True))
    tickets = [ask(queries.tickets(), **days._asdict(), end=end) for days, end in sides]
    unpaid = [ask(queries.unpaid(), first=days.last - _LONGEST_WAIT, last=days.last, end=end) for days, end in sides]
    mrr = ask(queries.mrr_changes())

    for currency in sorted({row["currency"] for row in (*moved, *tickets[0], *unpaid[0], *mrr)}, key=str):
        own_moved, own_mrr = in_currency(currency, moved), in_currency(currency, mrr)
        covered = coverage.of(histories, {row["account"] for row in (*own_moved, *own_mrr)})
        totals, begins = _of_movements(top, currency, own_moved, platforms, covered, now), covered.begins
        own_tickets, own_unpaid = ([in_currency(currency, side) for side in it] for it in (tickets, unpaid))
        if own_moved or own_tickets[0]:
            totals.figures["ticket"] = _change(list(map(_ticket, own_tickets)), begins, compared.earlier.first)
        if any(own_unpaid) or (own_moved and currency == "BRL"):
            ordered_from = compared.earlier.last - _USUAL_WAIT
            totals.figures["waiting"] = _change(list(map(_waiting, own_unpaid)), begins, ordered_from)
        levels = [_mrr(own_mrr, day) for day in mrr_days]
        if any(level.amount != 0 for level in levels):
            totals.figures["mrr"] = _change(levels, begins, mrr_days[1] - _USUAL_RENEWAL)
        if totals.figures:
            top.totals.append(totals)
    top.totals.sort(key=lambda it: -(it.figures["sales"].now.amount or 0) if "sales" in it.figures else 1)
    return top


@cache
def _queries(dialect: str, of_a_product: bool, may_share: bool) -> Any:
    """Return the macros of top.sql. A condition holds no account's name, so one template serves every selection."""
    text = files("kiwisync.report").joinpath("templates/top.sql").read_text(encoding="utf-8")
    names = {"selected": Selection((), "" if of_a_product else None).condition, "may_share": may_share}
    return jinja_environment(dialect).from_string(text, names).module


def _merged(periods: Iterable[DateRange]) -> list[DateRange]:
    """Join the periods that touch or overlap, so that no day is read twice."""
    spans: list[DateRange] = []
    for first, last in sorted(periods):
        if spans and first <= spans[-1].last + DAY:
            spans[-1] = DateRange(spans[-1].first, max(last, spans[-1].last))
        else:
            spans.append(DateRange(first, last))
    return spans


def _of_movements(
    top: Top,
    currency: str | None,
    moved: list[Row],
    platforms: Mapping[str, Platform],
    covered: Coverage,
    now: datetime,
) -> Totals:
    def is_read(compared: Comparison) -> bool:
        return covered.is_read(compared.period.first, ends(compared, now)[0])

    def change(found: list[Row], column: str, compared: Comparison) -> Change:
        period, earlier, cut_at, is_fair = compared
        during, before = ([row for row in found if days.has(row["day"])] for days in (period, earlier))
        before = [row for row in before if not (cut_at and row["after_cut"] and row["day"] == earlier.last)]
        values = [
            Value(Decimal(total(side, "sales"))) if column == "sales" else _money(side, column, f"{column}_unknown")
            for side in (during, before)
        ]
        return _change(values, covered.begins, earlier.first)._replace(is_fair=is_fair and is_read(compared))

    net = [row for row in moved if platforms[row["account"]].gives_net]
    gross = [row for row in moved if not platforms[row["account"]].gives_net]
    parts = {column: found for column, found in (("net", net), ("gross", gross), ("sales", moved)) if found}
    figures = {column: change(found, column, top.compared) for column, found in parts.items()}
    recent = {
        column: {name: change(found, column, compared) for name, compared in top.recent.items()}
        for column, found in parts.items()
        if column != "sales"
    }
    accounts = {row["account"] for row in moved}
    is_behind = bool(moved) and not all(map(is_read, (top.compared, *top.recent.values())))
    return Totals(currency, figures, recent, accounts, sorted({row["account"] for row in gross}), covered, is_behind)


def _change(values: list[Value], begins: date | None, needed_from: date) -> Change:
    return Change(values[0], values[1] if begins and begins <= needed_from else None)


def _money(found: list[Row], cents: str = "cents", unknown: str = "unknown") -> Value:
    amount = total(found, cents)
    return Value(None if amount is None else Decimal(amount) / 100, int(total(found, unknown)))


def _waiting(found: list[Row]) -> Value:
    return _money(found)._replace(checkouts=total(found, "number"))


def _ticket(found: list[Row]) -> Value:
    charged, unknown, number = _waiting(found)
    average = (charged / number).quantize(Decimal("0.01"), ROUND_HALF_UP) if charged is not None and number else None
    return Value(average, unknown, number)


def _mrr(changes: list[Row], day: date) -> Value:
    level = _money([row for row in changes if row["month"] <= day])
    return level._replace(amount=None) if level.unknown and not level.amount else level
