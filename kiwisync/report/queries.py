"""These helpers run the report's queries, and return the same Python types from both databases."""

from datetime import date
from decimal import Decimal
from functools import cache
from typing import Any, NamedTuple

import sqlalchemy as sa

from kiwisync.store.backends.base import backend_of
from kiwisync.store.views.files import jinja_environment

Row = dict[str, Any]


class DateRange(NamedTuple):
    """This is a range of business days, with both ends included."""

    first: date
    last: date

    def has(self, day: date) -> bool:
        return self.first <= day <= self.last


class Selection(NamedTuple):
    """This says what the report covers: some accounts, and either one product or all of them."""

    accounts: tuple[str, ...]
    product_id: str | None = None

    def of(self, account: str) -> "Selection":
        return self._replace(accounts=(account,))

    def condition(self, alias: str = "") -> str:
        """Return the SQL condition for a table or view with `account` and `product_id`. It needs `values`."""
        prefix = alias and f"{alias}."
        of_product = "" if self.product_id is None else f" AND {prefix}product_id = :product_id"
        return f"{prefix}account IN :accounts{of_product}"

    def counts(self, alias: str) -> str:
        """Return the SQL condition under which a row of `bi_sales` counts as a sale. It needs `values`.

        A shared sale counts once, also if the account in which the views count it is not selected.
        """
        return "TRUE" if len(self.accounts) == 1 else _counts(alias)

    @property
    def values(self) -> dict[str, Any]:
        """These are the parameters of `condition`, to be passed to `rows`."""
        of_product = {} if self.product_id is None else {"product_id": self.product_id}
        return {"accounts": list(self.accounts), **of_product}


@cache
def _counts(alias: str) -> str:
    """The views' rule, which is the same on both databases, runs again only for a duplicate among some accounts."""
    rule = jinja_environment("sqlite").from_string("{{ is_duplicate(sale, among=':accounts') }}").render(sale=alias)
    return f"""CASE WHEN NOT {alias}.is_duplicate THEN TRUE
        WHEN EXISTS (SELECT 1 FROM sync_accounts WHERE account NOT IN :accounts) THEN NOT {rule} ELSE FALSE END"""


class Measure(NamedTuple):
    """This names the columns in which revenue is measured, in `bi_sales` and in `bi_money_movements`."""

    of_sale: str
    of_movement: str


NET, GROSS = Measure("net_amount", "amount"), Measure("charge_amount", "gross_amount")


def query_parts(connection: sa.Connection, selection: Selection, measure: Measure) -> dict[str, str]:
    """Return the pieces of SQL that fill the placeholders of the queries on sales, in which `s` is `bi_sales`."""
    conditions = {"selected": selection.condition("s"), "counts": selection.counts("s")}
    return {**conditions, "returns": _returns_with_sales(connection, selection), **measure._asdict()}


def _returns_with_sales(connection: sa.Connection, selection: Selection) -> str:
    """Return the SQL after FROM for the refunds, chargebacks and reversals `m` of a period, each with its sale `s`."""
    of_sale = "s.account = m.account AND s.id = m.sale_id"
    return f"""bi_money_movements m {backend_of(connection).join_by_lookup("bi_sales", "s", of_sale)}
        WHERE m.account IN :accounts AND m.movement_date BETWEEN :first AND :last AND m.movement <> 'sale'
            AND {of_sale} AND {selection.condition("s")}"""


def rows(connection: sa.Connection, sql: str, **values: Any) -> list[Row]:
    """Run a query and return its rows. Columns named `day` or `month` become dates, and floats become decimals."""
    bound: list[sa.BindParameter[Any]] = [
        sa.bindparam(name, value, sa.Text(), expanding=True) if isinstance(value, list) else sa.bindparam(name, value)
        for name, value in values.items()
    ]
    found = connection.execute(sa.text(sql).bindparams(*bound)).mappings()
    return [{name: _typed(name, value) for name, value in row.items()} for row in found]


def _typed(name: str, value: Any) -> Any:
    if name in ("day", "month") and isinstance(value, str):
        return date.fromisoformat(value)
    return Decimal(f"{value:.2f}") if isinstance(value, float) else value


def in_currency(currency: str | None, found: list[Row]) -> list[Row]:
    return [row for row in found if row["currency"] == currency]


def total(found: list[Row], name: str) -> Any:
    """Return the sum of a column's known values. It is 0 if there are no rows, and None if no row's value is known."""
    known = [row[name] for row in found if row[name] is not None]
    return sum(known) if known or not found else None
