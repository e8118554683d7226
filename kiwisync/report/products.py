"""This module reads each product with its prices and links, the tickets left, and the problems that lose it sales."""

from collections import defaultdict

import sqlalchemy as sa

from kiwisync.report.queries import Row, rows

_PRODUCTS = """SELECT id, coalesce(name, id) AS name, coalesce(status, 'active') AS status FROM products
    WHERE account = :account AND deleted_at IS NULL"""
_PRICES = """SELECT product_id, kind, price_name, active, amount, currency, billing_interval, billing_interval_count
    FROM bi_catalog WHERE account = :account
    ORDER BY active DESC, kind <> 'base', kind, amount IS NULL, amount, price_id"""
_LINKS = """SELECT product_id, link_name AS name, url, kind, active FROM bi_checkout_links
    WHERE account = :account AND url <> '' ORDER BY active DESC, kind, url"""
_PROBLEMS = """SELECT * FROM bi_catalog_problems WHERE account = :account
    ORDER BY product_name, product_id, problem, item_id"""
_TICKETS = """SELECT product_id, product_name, batch_name, available_tickets, max_tickets FROM bi_ticket_availability
    WHERE account = :account ORDER BY product_name, product_id, batch_name"""


def tickets(connection: sa.Connection, account: str) -> list[Row]:
    return rows(connection, _TICKETS, account=account)


def problems(connection: sa.Connection, account: str) -> list[Row]:
    return rows(connection, _PROBLEMS, account=account)


def listing(connection: sa.Connection, account: str) -> list[Row]:
    """Return the products, each with its `prices` and `links`. The active ones come first, by name."""
    prices, links = (_by_product(rows(connection, sql, account=account)) for sql in (_PRICES, _LINKS))
    found = rows(connection, _PRODUCTS, account=account)
    found.sort(key=lambda row: (row["status"] != "active", row["name"].casefold(), row["id"]))
    return [row | {"prices": prices[row["id"]], "links": links[row["id"]]} for row in found]


def _by_product(found: list[Row]) -> defaultdict[str, list[Row]]:
    groups = defaultdict(list)
    for row in found:
        groups[row["product_id"]].append(row)
    return groups
