"""This module lists the products that a report can be limited to, and finds the one that a person names."""

from collections.abc import Sequence
from typing import NamedTuple

import sqlalchemy as sa

from kiwisync.errors import UsageError
from kiwisync.report.queries import rows

_MOST_LISTED = 8
# The catalogue's name comes first. A product that was sold need not be in the catalogue.
_NAMED = """SELECT 1 AS turn, id, name, account FROM products WHERE account IN :accounts
    UNION ALL
    SELECT 2, id, name, account FROM sync_names WHERE account IN :accounts AND kind = 'product'
    ORDER BY 1, 4"""
_SOLD_BY = "SELECT DISTINCT account FROM sales WHERE account IN :accounts AND product_id = :id AND deleted_at IS NULL"


class Product(NamedTuple):
    id: str
    name: str
    accounts: tuple[str, ...]


def choices(connection: sa.Connection, accounts: Sequence[str]) -> list[Product]:
    """Return the accounts' products in the order of their names. One that several accounts share is listed once."""
    names: dict[str, str | None] = {}
    holders: dict[str, set[str]] = {}
    for row in rows(connection, _NAMED, accounts=list(accounts)):
        names[row["id"]] = names.get(row["id"]) or row["name"]
        holders.setdefault(row["id"], set()).add(row["account"])
    found = [Product(key, names[key] or key, tuple(it for it in accounts if it in holders[key])) for key in names]
    return sorted(found, key=lambda it: (it.name.casefold(), it.id))


def find(connection: sa.Connection, accounts: Sequence[str], text: str) -> Product:
    """Return the product with this id, or else with this whole name in any case."""
    known, wanted = choices(connection, accounts), _plain(text)
    found = [it for it in known if it.id == text.strip()] or [it for it in known if _plain(it.name) == wanted]
    if len(found) == 1:
        return found[0]
    if found:
        raise UsageError(f"{len(found)} products are named {text!r}. Give the id of one: {_listed(found)}")
    if text.isprintable() and (sold := rows(connection, _SOLD_BY, accounts=list(accounts), id=text)):
        return Product(text, text, tuple(it for it in accounts if {"account": it} in sold))
    if not known:
        raise UsageError(f"No product is stored, so {text!r} cannot be chosen. Run `kiwisync sync` first.")
    alike = [it for it in known if wanted in _plain(it.name)]
    raise UsageError(f"No product has the id or name {text!r}. Give one of these: {_listed(alike or known)}")


def _plain(name: str) -> str:
    return " ".join(name.casefold().split())


def _listed(products: list[Product]) -> str:
    listed = "; ".join(f"{it.name!r} (id {it.id}, in {', '.join(it.accounts)})" for it in products[:_MOST_LISTED])
    more = len(products) - _MOST_LISTED
    return f"{listed}; and {more:,} more. A part of a name lists those that have it." if more > 0 else f"{listed}."
