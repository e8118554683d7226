"""This module ranks the products, campaigns, ads and affiliates of a period."""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

import sqlalchemy as sa

from kiwisync.platforms.base import Platform
from kiwisync.report.queries import DateRange, Measure, Row, Selection, query_parts, rows, total

_TOP = 6

_BY = "s.product_key, s.account, s.product_id, s.currency, s.utm_source, s.utm_campaign, s.utm_content"
# This query has the same movements as the period's net, so each ranking adds up to that. It looks up a product's name
# once for each group. A partial refund lowers the amount, but not the number of sales.
_RANKED = f"""SELECT account, currency, number, amount, product_id, utm_content AS ads,
        coalesce(utm_source || ' / ' || utm_campaign, utm_source, utm_campaign) AS campaigns, (
            SELECT coalesce(product_name, product_id) FROM bi_sales
            WHERE account = ranked.account AND id = ranked.sale_id
        ) AS products_label
    FROM (
        SELECT {_BY}, min(id) AS sale_id, count(CASE WHEN {{counts}} THEN 1 END) AS number, sum({{of_sale}}) AS amount
        FROM bi_sales s WHERE {{selected}} AND paid_date BETWEEN :first AND :last GROUP BY {_BY}
        UNION ALL
        SELECT {_BY}, min(s.id),
            sum(CASE WHEN m.is_partial OR NOT {{counts}} THEN 0 WHEN m.movement = 'reversal' THEN 1 ELSE -1 END),
            sum(m.{{of_movement}})
        FROM {{returns}} GROUP BY {_BY}
    ) AS ranked"""


class Ranking(NamedTuple):
    leaders: list[Row]
    others: Row | None
    has_names: bool
    """This is false if every row is unnamed, as in the campaigns of a seller who tracks none."""


def read_ranked(
    connection: sa.Connection,
    selection: Selection,
    platforms: Mapping[str, Platform],
    period: DateRange,
    measure: Measure,
) -> list[Row]:
    """Return sums that can be ranked by `products`, `campaigns` or `ads`. A product that accounts share is one."""
    sql = _RANKED.format(**query_parts(connection, selection, measure))
    found = rows(connection, sql, **selection.values, **period._asdict())
    for row in found:
        key = row["product_id"] or row["products_label"]
        row["products"] = key and f"{platforms[row['account']].name}:{key}"
    return found


def rank(parts: list[Row], by: str) -> Ranking:
    groups: dict[str | None, list[Row]] = {}
    for row in parts:
        groups.setdefault(row[by], []).append(row)
    found = [
        {"label": own[0].get(f"{by}_label", key), "accounts": {row.get("account") for row in own}, **sums(own)}
        for key, own in groups.items()
    ]
    found = [row for row in found if row["number"] or row["amount"] != 0]
    _tell_apart(found)
    found.sort(key=lambda row: (-(row["amount"] or 0), row["label"] or ""))
    rest = found[_TOP:]
    return Ranking(found[:_TOP], sums(rest) if rest else None, any(row["label"] for row in found))


def _tell_apart(found: list[Row]) -> None:
    """Where different accounts have products of one name, add the accounts to each label."""
    labels = Counter(label for label, _ in {(row["label"], frozenset(row["accounts"])) for row in found})
    for row in found:
        if labels[row["label"]] > 1:
            row["label"] += f" ({', '.join(sorted(row['accounts']))})"


def sums(found: list[Row]) -> Row:
    return {name: total(found, name) for name in ("number", "amount")}
