"""This module reads the report's figures of sales. They follow the same rules as the views that BI tools read."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date, timedelta
from decimal import Decimal
from functools import partial
from typing import NamedTuple

import sqlalchemy as sa

from kiwisync.model.statuses import DISPUTED
from kiwisync.platforms.base import Platform
from kiwisync.report.queries import (
    GROSS,
    NET,
    DateRange,
    Measure,
    Row,
    Selection,
    in_currency,
    query_parts,
    rows,
    total,
)
from kiwisync.report.rankings import Ranking, rank, read_ranked, sums
from kiwisync.report.shares import Deductions, read_shares

_DAY = timedelta(days=1)
_DEFAULT_SPAN = 89 * _DAY

# The queries below are formatted with `query_parts`.
# Payments are read from `bi_sales`, because SQLite computes every column of `bi_money_movements` for each row it gives.
_MOVEMENTS = """SELECT account, currency, day, movement, is_duplicate, sum(amount) AS amount,
        count(CASE WHEN counts THEN 1 END) AS number, count(*) AS entries,
        count(CASE WHEN payment_method = 'credit_card' THEN 1 END) AS by_card, count(*) - count(amount) AS unknown,
        count(gross_without_net) AS without_net, sum(gross_without_net) AS gross_without_net
    FROM ({moved}) AS moved GROUP BY 3, 1, 2, 4, 5"""
_SOLD = """SELECT account, currency, paid_date AS day, 'sale' AS movement, is_duplicate, {of_sale} AS amount,
        {counts} AS counts, payment_method, CAST(NULL AS NUMERIC) AS gross_without_net
    FROM bi_sales s WHERE {selected} AND paid_date BETWEEN :first AND :last"""
_RETURNED = """SELECT s.account, s.currency, m.movement_date AS day, m.movement, s.is_duplicate,
        m.{of_movement} AS amount, {counts} AS counts, s.payment_method,
        CASE WHEN m.{of_movement} IS NULL AND s.net_amount IS NOT NULL AND m.gross_currency = s.currency
            THEN m.gross_amount END AS gross_without_net
    FROM {returns}"""
# A sale may have several refunds in a period, and counts once in the refund rate.
_REFUNDED = """SELECT s.currency, count(DISTINCT s.sale_key) AS number
    FROM {returns} AND m.movement = 'refund' AND {counts} GROUP BY 1"""
_DISPUTED = f"""SELECT currency, count(*) AS number,
        sum(CASE WHEN charge_currency = currency THEN charge_amount END) AS amount
    FROM bi_sales s WHERE {{selected}} AND status = '{DISPUTED}' AND {{counts}} GROUP BY 1"""
_ORDERED = "{selected} AND sale_date BETWEEN :first AND :last AND {counts}"
_IS_CARD = "coalesce(payment_method, '') IN ('credit_card', 'debit_card')"
# Each charge of a card counts. Any other payment counts once for its whole checkout, as paid if any order of it was.
_METHODS = f"""SELECT currency, payment_method, count(paid_date) AS paid,
        count(CASE WHEN outcome = 'refused' THEN 1 END) AS lost,
        count(CASE WHEN outcome = 'waiting' THEN 1 END) AS waiting
    FROM bi_sales s WHERE {_ORDERED} AND {_IS_CARD} GROUP BY 1, 2
    UNION ALL
    SELECT currency, payment_method, count(CASE WHEN best = 1 THEN 1 END), count(CASE WHEN best = 3 THEN 1 END),
        count(CASE WHEN best = 2 THEN 1 END)
    FROM (
        SELECT currency, payment_method, min(CASE WHEN paid_date IS NOT NULL THEN 1 WHEN outcome = 'waiting' THEN 2
            WHEN outcome IN ('expired', 'refused') THEN 3 END) AS best
        FROM bi_sales s WHERE {_ORDERED} AND NOT {_IS_CARD}
        GROUP BY checkout_key, account, currency, payment_method
    ) AS checkouts GROUP BY 1, 2"""


class ChargebackCounts(NamedTuple):
    """These are the counts behind an account's chargeback rates, in all currencies and without duplicates."""

    chargebacks: int
    sales: int
    card_sales: int


class Conversion(NamedTuple):
    paid: int
    lost: int
    waiting: int


@dataclass(frozen=True)
class Section:
    """A section adds up, in one currency, either the accounts that have a net or those that have only gross revenue."""

    accounts: tuple[str, ...]
    currency: str | None
    period: DateRange
    movements: list[Row]
    """These are the period's payments, refunds, chargebacks and reversals, summed by account, day and kind.

    `entries` counts every account's row of a shared sale, and `number` counts the sale once. `without_net` counts the
    partial returns whose effect on the net is unknown, and `gross_without_net` is what buyers got in them.
    """
    deductions: Deductions | None
    """This breaks down the movements whose charge, fee and net are known, and all in this currency."""
    conversions: dict[str | None, Conversion]
    rankings: dict[str, Ranking]
    is_gross: bool
    """The amounts are what buyers paid and got back, because the platform states no net."""
    refunded: int
    """This is the number of sales that were refunded in the period, wholly or in part."""
    disputed: Row
    """This has the `number` of sales with an open dispute, of any date, and the `amount` that their buyers paid."""

    @property
    def account(self) -> str:
        """This names the section's accounts, for its title."""
        return ", ".join(self.accounts)

    def sum(self, name: str, *kinds: str, **equal: object) -> Decimal | int | None:
        """Add up a column over the movements of some kinds, or of all, whose other columns have the given values."""
        found = [row for row in self._of(kinds) if equal.items() <= row.items()]
        result: Decimal | int | None = total(found, name)
        return result

    def bars(self, *kinds: str) -> dict[date, Decimal | None]:
        first, last = self.period
        found: dict[date, list[Row]] = {first + days * _DAY: [] for days in range((last - first).days + 1)}
        for row in self._of(kinds):
            found[row["day"]].append(row)
        return {day: total(own, "amount") for day, own in found.items()}

    def _of(self, kinds: tuple[str, ...]) -> list[Row]:
        return [row for row in self.movements if row["movement"] in kinds or not kinds]


def period_of(
    connection: sa.Connection, selection: Selection, today: date, since: date | None, until: date | None
) -> DateRange:
    """Return the days that the report covers, which are the last 90 unless `since` or `until` says otherwise."""
    last = until or today
    if since is None and until is None:
        # A seller who has stopped selling sees the last days with sales, not an empty page.
        sql = """SELECT max(sale_date) AS day FROM sales
            WHERE account = :account AND deleted_at IS NULL AND sale_date IS NOT NULL AND sale_date <= :today"""
        days = [rows(connection, sql, account=account, today=today)[0]["day"] for account in selection.accounts]
        newest = max(filter(None, days), default=today)
        last = newest if today - newest > _DEFAULT_SPAN else today
    return DateRange(since or last - _DEFAULT_SPAN, last)


def sections(
    connection: sa.Connection, selection: Selection, platforms: Mapping[str, Platform], period: DateRange
) -> list[Section]:
    """Return the sections by currency, beginning with the currency of the most sales. Net comes before gross."""
    found: list[Section] = []
    for measure in (NET, GROSS):
        if accounts := tuple(it for it in selection.accounts if platforms[it].gives_net == (measure == NET)):
            found += _sections(connection, selection._replace(accounts=accounts), platforms, period, measure)

    def sales_in(currency: str | None) -> Decimal | int:
        return sum(it.sum("number", "sale") or 0 for it in found if it.currency == currency)

    return sorted(found, key=lambda it: (-sales_in(it.currency), it.currency or "", it.is_gross))


def _sections(
    connection: sa.Connection,
    selection: Selection,
    platforms: Mapping[str, Platform],
    period: DateRange,
    measure: Measure,
) -> list[Section]:
    parts = query_parts(connection, selection, measure)

    def ask(sql: str) -> list[Row]:
        return rows(connection, sql.format(**parts), **selection.values, **period._asdict())

    moved = [row for source in (_SOLD, _RETURNED) for row in ask(_MOVEMENTS.format(moved=source))]
    methods, refunded, shares = ask(_METHODS), ask(_REFUNDED), read_shares(connection, selection, period)
    disputing = selection._replace(accounts=tuple(it for it in selection.accounts if platforms[it].has_open_disputes))
    disputed = rows(connection, _DISPUTED.format(**parts), **disputing.values) if disputing.accounts else []
    ranked = dict.fromkeys(
        ("products", "campaigns", "ads"), read_ranked(connection, selection, platforms, period, measure)
    )
    ranked["affiliates"] = shares.affiliates
    found = []
    for currency in {row["currency"] for row in (*moved, *methods, *disputed)}:
        own = partial(in_currency, currency)
        with_money = {row["account"] for row in own(moved)}
        found.append(
            Section(
                tuple(it for it in selection.accounts if it in with_money) or selection.accounts,
                currency,
                period,
                own(moved),
                shares.deductions.get(currency),
                _conversions(own(methods)),
                {name: rank(own(each), name) for name, each in ranked.items()},
                measure == GROSS,
                total(own(refunded), "number"),
                sums(own(disputed)),
            )
        )
    return found


def _conversions(methods: list[Row]) -> dict[str | None, Conversion]:
    """Return each payment method's counts, the most paid first. Orders with no method come last."""
    ordered = sorted(methods, key=lambda row: (not row["payment_method"], -row["paid"], row["payment_method"]))
    return {row["payment_method"]: Conversion(row["paid"], row["lost"], row["waiting"]) for row in ordered}


def chargeback_counts(found: list[Section], account: str) -> ChargebackCounts:
    def count(name: str, kind: str) -> int:
        return sum(int(it.sum(name, kind, account=account, is_duplicate=False) or 0) for it in found)

    return ChargebackCounts(count("entries", "chargeback"), count("entries", "sale"), count("by_card", "sale"))


def carts(connection: sa.Connection, selection: Selection, period: DateRange) -> Row:
    sql = f"""SELECT count(*) AS number, count(recovered) AS known, count(CASE WHEN recovered THEN 1 END) AS recovered
        FROM bi_carts WHERE {selection.condition()} AND cart_date BETWEEN :first AND :last"""
    return rows(connection, sql, **selection.values, **period._asdict())[0]
