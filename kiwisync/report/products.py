"""This module reads each product with its prices and links, the tickets left, and the problems that lose it sales."""

from collections import defaultdict

import sqlalchemy as sa

from kiwisync.report.queries import Row, Selection, rows

_PRODUCTS = """SELECT product_id AS id, coalesce(name, product_id) AS name, coalesce(status, 'active') AS status
    FROM (SELECT account, id AS product_id, name, status FROM products WHERE deleted_at IS NULL) AS live
    WHERE {selected}"""
_PRICES = """SELECT product_id, kind, price_name, active, amount, currency, billing_interval, billing_interval_count
    FROM bi_catalog WHERE {selected}
    ORDER BY active DESC, kind <> 'base', kind, amount IS NULL, amount, price_id"""
_LINKS = """SELECT product_id, link_name AS name, url, kind, active FROM bi_checkout_links
    WHERE {selected} AND url <> '' ORDER BY active DESC, kind, url"""
_PROBLEMS = """SELECT * FROM bi_catalog_problems WHERE {selected}
    ORDER BY product_name, product_id, problem, item_id"""
_TICKETS = """SELECT product_id, product_name, batch_name, available_tickets, max_tickets, sold_last_7_days,
        sells_out_on AS day
    FROM bi_ticket_availability WHERE {selected} ORDER BY product_name, product_id, batch_name"""


def tickets(connection: sa.Connection, selection: Selection) -> list[Row]:
    return _ask(connection, _TICKETS, selection)


def problems(connection: sa.Connection, selection: Selection) -> list[Row]:
    return _ask(connection, _PROBLEMS, selection)


def listing(connection: sa.Connection, selection: Selection) -> list[Row]:
    """Return the products, each with its `prices` and `links`. The active ones come first, by name."""
    prices, links = (_by_product(_ask(connection, sql, selection)) for sql in (_PRICES, _LINKS))
    found = _ask(connection, _PRODUCTS, selection)
    found.sort(key=lambda row: (row["status"] != "active", row["name"].casefold(), row["id"]))
    return [row | {"prices": prices[row["id"]], "links": links[row["id"]]} for row in found]


def _ask(connection: sa.Connection, sql: str, selection: Selection) -> list[Row]:
    return rows(connection, sql.format(selected=selection.condition()), **selection.values)


def _by_product(found: list[Row]) -> defaultdict[str, list[Row]]:
    groups = defaultdict(list)
    for row in found:
        groups[row["product_id"]].append(row)
    return groups
