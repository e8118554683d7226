"""This module reads how the money of a period's sales was shared between fees, affiliates, partners and the seller."""

from decimal import Decimal
from functools import cache
from importlib.resources import files
from typing import NamedTuple

import sqlalchemy as sa

from kiwisync.report.queries import DateRange, Row, rows
from kiwisync.store.views.files import jinja_environment


class Shares(NamedTuple):
    deductions: list[Row]
    """There is a row for each currency. It adds up the paid sales that the account produced, if their amounts are all
    known and all in that currency.
    """
    affiliates: list[Row]
    """There is a row for each currency and affiliate, with the commissions on the sales that are still paid."""


def read_shares(connection: sa.Connection, account: str, period: DateRange) -> Shares:
    found = rows(connection, _query(connection.dialect.name), account=account, **period._asdict())
    return Shares(
        [_deductions(row) for row in found if row["kind"] == "totals"],
        [_affiliate(row) for row in found if row["kind"] == "affiliate"],
    )


@cache
def _query(dialect: str) -> str:
    text = files("kiwisync.report").joinpath("templates/shares.sql").read_text(encoding="utf-8")
    return jinja_environment(dialect).from_string(text).render()


def _deductions(row: Row) -> Row:
    charged = Decimal(row["charged"]) / 100
    parts = {name: Decimal(row[name]) / 100 for name in ("fees", "affiliates", "partners", "net")}
    return row | parts | {"charged": charged, "other": charged - sum(parts.values())}


def _affiliate(row: Row) -> Row:
    amount = None if row["affiliates"] is None else Decimal(row["affiliates"]) / 100
    return {"currency": row["currency"], "affiliates": row["payee"], "number": row["number"], "amount": amount}
