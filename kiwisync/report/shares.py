"""This module reads how the money of a period's sales was shared between fees, affiliates, partners and the seller."""

from decimal import Decimal
from functools import cache
from importlib.resources import files
from typing import NamedTuple

import sqlalchemy as sa

from kiwisync.report.queries import DateRange, Row, Selection, rows, total
from kiwisync.store.views.files import jinja_environment

_PARTS = ("fees", "affiliates", "partners", "net")


class Deductions(NamedTuple):
    """This breaks down a `number` of movements. Their `gross`, less all the other parts, is their `net`."""

    number: int
    gross: dict[str, Decimal]
    """This is what buyers paid or got back, by kind of movement."""
    rest: dict[str, Decimal]
    """This is what no named part explains. It is under `producer` for the sales that someone else produced, under
    `unitemised` for those with an unknown commission, and otherwise under `other`.
    """
    fees: Decimal
    affiliates: Decimal
    partners: Decimal
    net: Decimal


class Shares(NamedTuple):
    deductions: dict[str | None, Deductions]
    """For each currency, this adds up the movements whose charge, fee and net are known and in that currency."""
    affiliates: list[Row]
    """There is a row for each currency and affiliate, with the commissions earned less those that went back."""


def read_shares(connection: sa.Connection, selection: Selection, period: DateRange) -> Shares:
    sql = _query(connection.dialect.name, selection.condition("s"))
    found = rows(connection, sql, **selection.values, **period._asdict())
    totals = [row for row in found if row["kind"] == "totals"]
    return Shares(
        {
            it: _deductions([row for row in totals if row["currency"] == it])
            for it in {row["currency"] for row in totals}
        },
        [_affiliate(row) for row in found if row["kind"] == "affiliate"],
    )


@cache
def _query(dialect: str, selected: str) -> str:
    text = files("kiwisync.report").joinpath("templates/shares.sql").read_text(encoding="utf-8")
    return jinja_environment(dialect).from_string(text).render(selected=selected)


def _deductions(totals: list[Row]) -> Deductions:
    gross = dict.fromkeys(("sale", "refund", "chargeback", "reversal"), Decimal(0))
    rest: dict[str, Decimal] = {}
    for row in totals:
        gross[row["movement"]] += Decimal(row["charged"]) / 100
        left = row["charged"] - sum(row[name] for name in _PARTS)
        rest[row["rest"]] = rest.get(row["rest"], 0) + Decimal(left) / 100
    parts = (Decimal(total(totals, name)) / 100 for name in _PARTS)
    return Deductions(total(totals, "number"), gross, rest, *parts)


def _affiliate(row: Row) -> Row:
    amount = None if row["affiliates"] is None else Decimal(row["affiliates"]) / 100
    return {"currency": row["currency"], "affiliates": row["payee"], "number": row["number"], "amount": amount}
