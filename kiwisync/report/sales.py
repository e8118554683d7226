"""This module reads the report's figures of sales. They follow the same rules as the views that BI tools read."""

from dataclasses import dataclass
from datetime import date, timedelta
from decimal import Decimal
from functools import partial
from typing import NamedTuple

import sqlalchemy as sa

from kiwisync.report.queries import DateRange, Row, rows, total
from kiwisync.report.shares import read_shares

CHARGEBACK_LIMIT = Decimal("0.015")
_DAY = timedelta(days=1)
_DEFAULT_SPAN = 89 * _DAY
_MOST_BARS = 186
_TOP = 6

_SOLD = "account = :account AND paid_date BETWEEN :first AND :last"
_SUMS = "sum(amount) AS amount, count(*) AS number, count(*) - count(amount) AS unknown"
# Payments are read from `bi_sales`, because SQLite computes every column of `bi_money_movements` for each row it gives.
_MOVEMENTS = f"""SELECT currency, day, 'sale' AS movement, {_SUMS}
    FROM (SELECT currency, paid_date AS day, net_amount AS amount FROM bi_sales WHERE {_SOLD}) AS sold GROUP BY 2, 1
    UNION ALL
    SELECT currency, movement_date, movement, {_SUMS} FROM bi_money_movements
    WHERE account = :account AND movement_date BETWEEN :first AND :last AND movement <> 'sale' GROUP BY 1, 2, 3"""
_METHODS = """SELECT currency, payment_method, outcome, count(*) AS number, count(paid_date) AS paid
    FROM bi_sales WHERE account = :account AND sale_date BETWEEN :first AND :last GROUP BY 1, 2, 3"""
# This query serves the rankings of products, campaigns and ads. It looks up a product's name once for each group.
_STILL_PAID = f"""SELECT ranked.*, (
        SELECT coalesce(product_name, product_id) FROM bi_sales WHERE account = :account AND id = ranked.sale_id
    ) AS products_label
    FROM (
        SELECT currency, product_key AS products, min(id) AS sale_id, count(*) AS number, sum(net_amount) AS amount,
            coalesce(utm_source || ' / ' || utm_campaign, utm_source, utm_campaign) AS campaigns, utm_content AS ads
        FROM bi_sales WHERE {_SOLD} AND outcome = 'paid'
        GROUP BY currency, product_key, utm_source, utm_campaign, utm_content
    ) AS ranked"""


class Headline(NamedTuple):
    """A headline compares a period's net revenue with an earlier one's. `unknown` counts the amounts that both lack."""

    period: DateRange
    net: Decimal | None
    unknown: int
    earlier: DateRange
    earlier_net: Decimal | None


class Conversion(NamedTuple):
    paid: int
    lost: int
    waiting: int


class Ranking(NamedTuple):
    leaders: list[Row]
    others: Row | None


@dataclass(frozen=True)
class Section:
    """A section holds the figures of one account in one currency."""

    account: str
    currency: str | None
    period: DateRange
    headlines: dict[str, Headline]
    movements: list[Row]
    """These are the period's payments, refunds, chargebacks and reversals, summed by day and kind."""
    deductions: Row | None
    """This breaks down the charges of the sales whose amounts are all known, and all in this currency."""
    conversions: dict[str, Conversion]
    rankings: dict[str, Ranking]

    def sum(self, name: str, *kinds: str) -> Decimal | int | None:
        result: Decimal | int | None = total(self._of(kinds), name)
        return result

    @property
    def is_by_month(self) -> bool:
        return (self.period.last - self.period.first).days >= _MOST_BARS

    def bars(self, *kinds: str) -> dict[date, Decimal | None]:
        def bar(day: date) -> date:
            return day.replace(day=1) if self.is_by_month else day

        first, last = self.period
        found: dict[date, list[Row]] = {bar(first + days * _DAY): [] for days in range((last - first).days + 1)}
        for row in self._of(kinds):
            found[bar(row["day"])].append(row)
        return {day: total(own, "amount") for day, own in found.items()}

    def _of(self, kinds: tuple[str, ...]) -> list[Row]:
        return [row for row in self.movements if row["movement"] in kinds or not kinds]


def period_of(
    connection: sa.Connection, account: str, today: date, since: date | None, until: date | None
) -> DateRange:
    """Return the days that the report covers, which are the last 90 unless `since` or `until` says otherwise."""
    last = until or today
    if since is None and until is None:
        # An account that has stopped selling shows its last days, not an empty page.
        sql = """SELECT max(sale_date) AS day FROM sales
            WHERE account = :account AND deleted_at IS NULL AND sale_date IS NOT NULL AND sale_date <= :today"""
        newest = rows(connection, sql, account=account, today=today)[0]["day"]
        last = newest if newest and today - newest > _DEFAULT_SPAN else today
    return DateRange(since or last - _DEFAULT_SPAN, last)


def sections(connection: sa.Connection, account: str, today: date, period: DateRange) -> list[Section]:
    """Return a section for each of the account's currencies. The one with the most sales comes first."""

    def ask(sql: str, days: DateRange = period) -> list[Row]:
        return rows(connection, sql, account=account, first=days.first, last=days.last)

    compared = _compared(today)
    recent = DateRange(min(earlier.first for _, earlier in compared.values()), today)
    moved, methods, shares = ask(_MOVEMENTS), ask(_METHODS), read_shares(connection, account, period)
    lately = moved if period.has(recent.first) and period.has(today) else ask(_MOVEMENTS, recent)
    ranked = dict.fromkeys(("products", "campaigns", "ads"), ask(_STILL_PAID)) | {"affiliates": shares.affiliates}
    found = []
    for currency in sorted({row["currency"] for row in (*moved, *lately, *methods)}, key=str):
        own = partial(_in, currency)
        found.append(
            Section(
                account,
                currency,
                period,
                {name: _headline(own(lately), *periods) for name, periods in compared.items()},
                own(moved),
                next(iter(own(shares.deductions)), None),
                {method: _conversion(own(methods), method) for method in ("credit_card", "pix", "boleto")},
                {name: _ranking(own(each), name) for name, each in ranked.items()},
            )
        )
    return sorted(found, key=lambda section: -(section.sum("number", "sale") or 0))


def _in(currency: str | None, found: list[Row]) -> list[Row]:
    return [row for row in found if row["currency"] == currency]


def _compared(today: date) -> dict[str, tuple[DateRange, DateRange]]:
    def last(days: int) -> tuple[DateRange, DateRange]:
        first = today - (days - 1) * _DAY
        return DateRange(first, today), DateRange(first - days * _DAY, first - _DAY)

    month_before = today.replace(day=1) - _DAY
    same_days = DateRange(month_before.replace(day=1), month_before.replace(day=min(today.day, month_before.day)))
    return {
        "today": last(1),
        "week": last(7),
        "30 days": last(30),
        "month": (DateRange(today.replace(day=1), today), same_days),
    }


def _headline(moved: list[Row], period: DateRange, earlier: DateRange) -> Headline:
    now, before = ([row for row in moved if each.has(row["day"])] for each in (period, earlier))
    return Headline(period, total(now, "amount"), total(now + before, "unknown"), earlier, total(before, "amount"))


def _conversion(methods: list[Row], method: str) -> Conversion:
    own = [row for row in methods if row["payment_method"] == method]
    losses = ("refused",) if method == "credit_card" else ("refused", "expired")
    lost, waiting = (sum(it["number"] for it in own if it["outcome"] in kinds) for kinds in (losses, ("waiting",)))
    return Conversion(total(own, "paid"), lost, waiting)


def _ranking(parts: list[Row], by: str) -> Ranking:
    groups: dict[str | None, list[Row]] = {}
    for row in parts:
        groups.setdefault(row[by], []).append(row)
    found = [{"label": own[0].get(f"{by}_label", key), **_sums(own)} for key, own in groups.items()]
    found.sort(key=lambda row: (-(row["amount"] or 0), row["label"] or ""))
    rest = found[_TOP:]
    return Ranking(found[:_TOP], _sums(rest) if rest else None)


def _sums(found: list[Row]) -> Row:
    return {name: total(found, name) for name in ("number", "amount")}


def carts(connection: sa.Connection, account: str, period: DateRange) -> Row:
    sql = """SELECT count(*) AS number, count(recovered) AS known, count(CASE WHEN recovered THEN 1 END) AS recovered
        FROM bi_carts WHERE account = :account AND cart_date BETWEEN :first AND :last"""
    return rows(connection, sql, account=account, **period._asdict())[0]
