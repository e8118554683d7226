"""This module reads the report's figures of sales. They follow the same rules as the views that BI tools read."""

from dataclasses import dataclass
from datetime import date, datetime, timedelta
from decimal import Decimal
from functools import partial
from typing import NamedTuple

import sqlalchemy as sa

from kiwisync.model.statuses import DISPUTED
from kiwisync.report.headlines import Headline, comparisons, headline, read_last_days
from kiwisync.report.queries import GROSS, DateRange, Measure, Row, rows, total
from kiwisync.report.shares import Deductions, read_shares

_DAY = timedelta(days=1)
_DEFAULT_SPAN = 89 * _DAY
_MOST_BARS = 186
_TOP = 6

_SOLD = "account = :account AND paid_date BETWEEN :first AND :last"
_RETURNED = "m.account = :account AND m.movement_date BETWEEN :first AND :last AND m.movement <> 'sale'"
_SUMS = """sum(amount) AS amount, count(*) AS number, count(*) - count(amount) AS unknown,
    count(CASE WHEN NOT is_duplicate THEN 1 END) AS counted,
    count(CASE WHEN payment_method = 'credit_card' AND NOT is_duplicate THEN 1 END) AS by_card"""
# The queries below are formatted with the fields of a `Measure`.
# Payments are read from `bi_sales`, because SQLite computes every column of `bi_money_movements` for each row it gives.
_MOVEMENTS = f"""SELECT currency, day, 'sale' AS movement, {_SUMS}
    FROM (
        SELECT currency, paid_date AS day, {{of_sale}} AS amount, payment_method, is_duplicate
        FROM bi_sales WHERE {_SOLD}
    ) AS sold GROUP BY 2, 1
    UNION ALL
    SELECT currency, movement_date, movement, {_SUMS}
    FROM (
        SELECT currency, movement_date, movement, {{of_movement}} AS amount, payment_method, is_duplicate
        FROM bi_money_movements m WHERE {_RETURNED}
    ) AS returned GROUP BY 1, 2, 3"""
# A sale may have several refunds in a period, and counts once in the refund rate.
_REFUNDED = f"""SELECT currency, count(DISTINCT sale_id) AS number,
        -sum(CASE WHEN amount IS NULL AND is_partial AND gross_currency = currency THEN gross_amount END) AS amount
    FROM bi_money_movements m WHERE {_RETURNED} AND movement = 'refund' GROUP BY 1"""
_DISPUTED = f"""SELECT currency, count(*) AS number,
        sum(CASE WHEN charge_currency = currency THEN charge_amount_cents END) / 100.0 AS amount
    FROM sales WHERE account = :account AND deleted_at IS NULL AND status = '{DISPUTED}' GROUP BY 1"""
_ORDERED = "account = :account AND sale_date BETWEEN :first AND :last AND NOT is_duplicate"
# Each charge of a card counts. A Pix or a boleto counts once for its whole checkout, as paid if any order of it was.
_METHODS = f"""SELECT currency, payment_method, count(paid_date) AS paid,
        count(CASE WHEN outcome = 'refused' THEN 1 END) AS lost,
        count(CASE WHEN outcome = 'waiting' THEN 1 END) AS waiting
    FROM bi_sales WHERE {_ORDERED} AND payment_method = 'credit_card' GROUP BY 1, 2
    UNION ALL
    SELECT currency, payment_method, count(CASE WHEN best = 1 THEN 1 END), count(CASE WHEN best = 3 THEN 1 END),
        count(CASE WHEN best = 2 THEN 1 END)
    FROM (
        SELECT currency, payment_method, min(CASE WHEN paid_date IS NOT NULL THEN 1 WHEN outcome = 'waiting' THEN 2
            WHEN outcome IN ('expired', 'refused') THEN 3 END) AS best
        FROM bi_sales WHERE {_ORDERED} AND payment_method IN ('pix', 'boleto')
        GROUP BY currency, payment_method, checkout_key
    ) AS checkouts GROUP BY 1, 2"""
_RANKED_BY = "s.currency, s.product_key, s.utm_source, s.utm_campaign, s.utm_content"
# This query serves the rankings of products, campaigns and ads. It has the same movements as the period's net, so each
# ranking adds up to that. It looks up a product's name once for each group. A partial refund lowers the amount,
# but not the number of sales.
_RANKED = f"""SELECT currency, number, amount, product_key AS products, utm_content AS ads,
        coalesce(utm_source || ' / ' || utm_campaign, utm_source, utm_campaign) AS campaigns, (
            SELECT coalesce(product_name, product_id) FROM bi_sales WHERE account = :account AND id = ranked.sale_id
        ) AS products_label
    FROM (
        SELECT {_RANKED_BY}, min(id) AS sale_id, count(*) AS number, sum({{of_sale}}) AS amount
        FROM bi_sales s WHERE {_SOLD} GROUP BY {_RANKED_BY}
        UNION ALL
        SELECT {_RANKED_BY}, min(s.id),
            sum(CASE WHEN m.is_partial THEN 0 WHEN m.movement = 'reversal' THEN 1 ELSE -1 END), sum(m.{{of_movement}})
        FROM bi_money_movements m CROSS JOIN bi_sales s
        WHERE {_RETURNED} AND s.account = m.account AND s.id = m.sale_id GROUP BY {_RANKED_BY}
    ) AS ranked"""


class ChargebackCounts(NamedTuple):
    """These are the counts behind an account's chargeback rates, in all currencies and without duplicates."""

    chargebacks: int
    sales: int
    card_sales: int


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
    deductions: Deductions | None
    """This breaks down the movements whose charge, fee and net are known, and all in this currency."""
    conversions: dict[str, Conversion]
    rankings: dict[str, Ranking]
    is_gross: bool
    """The amounts are what buyers paid and got back, because the platform states no net."""
    refunded: Row
    """This has the `number` of sales that were refunded in the period, wholly or in part, and the `amount` that buyers
    got back in partial refunds whose net is unknown.
    """
    disputed: Row
    """This has the `number` of sales with an open dispute, of any date, and the `amount` that their buyers paid."""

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


def sections(
    connection: sa.Connection, account: str, now: datetime, period: DateRange, measure: Measure
) -> list[Section]:
    """Return a section for each of the account's currencies. The one with the most sales comes first."""

    def ask(sql: str, days: DateRange = period) -> list[Row]:
        return rows(connection, sql.format(**measure._asdict()), account=account, first=days.first, last=days.last)

    compared, today = comparisons(now), now.date()
    recent = DateRange(min(it.earlier.first for it in compared.values()), today)
    moved, methods, shares = ask(_MOVEMENTS), ask(_METHODS), read_shares(connection, account, period)
    lately = moved if period.has(recent.first) and period.has(today) else ask(_MOVEMENTS, recent)
    last_days = read_last_days(connection, account, compared, measure)
    refunded, disputed = ask(_REFUNDED), rows(connection, _DISPUTED, account=account)
    ranked = dict.fromkeys(("products", "campaigns", "ads"), ask(_RANKED)) | {"affiliates": shares.affiliates}
    found = []
    for currency in sorted({row["currency"] for row in (*moved, *lately, *methods, *disputed)}, key=str):
        own = partial(_in, currency)
        found.append(
            Section(
                account,
                currency,
                period,
                {name: headline(it, own(lately), own(last_days)) for name, it in compared.items()},
                own(moved),
                shares.deductions.get(currency),
                {method: _conversion(own(methods), method) for method in ("credit_card", "pix", "boleto")},
                {name: _ranking(own(each), name) for name, each in ranked.items()},
                measure == GROSS,
                _sums(own(refunded)),
                _sums(own(disputed)),
            )
        )
    return sorted(found, key=lambda section: -(section.sum("number", "sale") or 0))


def _in(currency: str | None, found: list[Row]) -> list[Row]:
    return [row for row in found if row["currency"] == currency]


def chargeback_counts(of_an_account: list[Section]) -> ChargebackCounts:
    def count(name: str, kind: str) -> int:
        return sum(row[name] for it in of_an_account for row in it.movements if row["movement"] == kind)

    return ChargebackCounts(count("counted", "chargeback"), count("counted", "sale"), count("by_card", "sale"))


def _conversion(methods: list[Row], method: str) -> Conversion:
    own = [row for row in methods if row["payment_method"] == method]
    return Conversion(*(total(own, name) for name in Conversion._fields))


def _ranking(parts: list[Row], by: str) -> Ranking:
    groups: dict[str | None, list[Row]] = {}
    for row in parts:
        groups.setdefault(row[by], []).append(row)
    found = [{"label": own[0].get(f"{by}_label", key), **_sums(own)} for key, own in groups.items()]
    found.sort(key=lambda row: (-(row["amount"] or 0), row["label"] or ""))
    found = [row for row in found if row["number"] or row["amount"] != 0]
    rest = found[_TOP:]
    return Ranking(found[:_TOP], _sums(rest) if rest else None)


def _sums(found: list[Row]) -> Row:
    return {name: total(found, name) for name in ("number", "amount")}


def carts(connection: sa.Connection, account: str, period: DateRange) -> Row:
    sql = """SELECT count(*) AS number, count(recovered) AS known, count(CASE WHEN recovered THEN 1 END) AS recovered
        FROM bi_carts WHERE account = :account AND cart_date BETWEEN :first AND :last"""
    return rows(connection, sql, account=account, **period._asdict())[0]
