"""These helpers declare columns and tables, so that all data tables share their types, keys and audit columns."""

from datetime import UTC, datetime
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import JSONB

metadata = sa.MetaData()

# Byte order makes indexes fast, and sorts ids as SQLite does.
KEY = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")
JSON = sa.Text().with_variant(JSONB(none_as_null=True), "postgresql")

Column = sa.Column[Any]


class Instant(sa.TypeDecorator[datetime]):
    """This type stores a time in UTC on both databases. SQLite keeps it as text without an offset."""

    impl = sa.DateTime(timezone=True)
    cache_ok = True

    def process_bind_param(self, value: datetime | None, dialect: sa.Dialect) -> datetime | None:
        return value and value.astimezone(UTC)

    def process_result_value(self, value: datetime | None, dialect: sa.Dialect) -> datetime | None:
        return value and (value.astimezone(UTC) if value.tzinfo else value.replace(tzinfo=UTC))


def _kind(kind: str, type_: sa.types.TypeEngine[Any]) -> Any:
    def column(name: str, comment: str, *, required: bool = False, **traits: bool) -> Column:
        """Declare a column. The trait `personal` marks a buyer's data, and `quiet` keeps changes out of the history."""
        return sa.Column(name, type_, comment=comment, nullable=not required, info={"kind": kind, **traits})

    return column


key = _kind("text", KEY)
text = _kind("text", sa.Text())
flag = _kind("boolean", sa.Boolean())
whole = _kind("integer", sa.BigInteger())
decimal = _kind("decimal", sa.Numeric())
real = _kind("float", sa.Double())
instant = _kind("timestamp", Instant())
day = _kind("date", sa.Date())
json = _kind("json", JSON)


def account() -> Column:
    column: Column = key("account", "The account's name in the settings.", required=True)
    return column


def serial() -> Column:
    type_ = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
    return sa.Column("id", type_, primary_key=True, comment="Rises with each row.", info={"kind": "integer"})


def _audit() -> list[Column]:
    return [
        instant("first_seen_at", "When the row was first stored.", required=True),
        instant("changed_at", "When the row's content last changed here.", required=True),
        instant("deleted_at", "When the row was found to be gone. Null while it is live."),
    ]


def root(name: str, comment: str, *columns: Column | sa.Index) -> sa.Table:
    """Declare a table with one row per record of the platform, such as a product or a sale."""
    return sa.Table(
        name,
        metadata,
        account(),
        key("id", "The platform's id.", required=True),
        *columns,
        *_audit(),
        sa.PrimaryKeyConstraint("account", "id"),
        comment=comment,
        info={"data": True},
    )


def child(
    parent: sa.Table, name: str, comment: str, *columns: Column | sa.Index, own_id: str = "The platform's id."
) -> sa.Table:
    """Declare a table whose rows each belong to one row of `parent`, such as a product's offers."""
    parent_key = f"{parent.name.removesuffix('s')}_id"
    # Checking a foreign key on every row would be a large part of a sales load, so only products have one.
    foreign = [sa.ForeignKeyConstraint(["account", parent_key], [parent.c.account, parent.c.id], ondelete="CASCADE")]
    return sa.Table(
        name,
        metadata,
        account(),
        key(parent_key, f"The row of `{parent.name}` that this belongs to.", required=True),
        key("id", own_id, required=True),
        *columns,
        *_audit(),
        sa.PrimaryKeyConstraint("account", parent_key, "id"),
        *(foreign if parent.name == "products" else []),
        comment=comment,
        info={"data": True, "parent": parent.name, "parent_key": parent_key},
    )


def currency(of: str = "the amounts", name: str = "currency") -> Column:
    column: Column = text(name, f"ISO currency of {of}.")
    return column


def billing() -> list[Column]:
    return [
        text("frequency", "The billing period in the platform's own word."),
        text(
            "billing_interval",
            "`day`, `week`, `month` or `year`. Null on one-time prices and unknown periods.",
        ),
        whole("billing_interval_count", "Intervals between two charges."),
    ]


def tracking(*extra: str) -> list[Column]:
    names = ("src", "sck", "utm_source", "utm_medium", "utm_campaign", "utm_content", "utm_term", *extra)
    return [text(name, f"The checkout URL's `{name}` parameter.") for name in names]


def address(prefix: str = "", of: str = "Address") -> list[Column]:
    parts = ("street", "number", "complement", "neighborhood", "city", "state", "zipcode", "country")
    return [text(prefix + part, f"{of}: {part}.", personal=True) for part in parts]


def person() -> list[Column]:
    return [
        text("name", "Full name.", personal=True),
        text("email", "E-mail address, as typed.", personal=True),
        text("cpf", "Tax number of a person.", personal=True),
        text("cnpj", "Tax number of a company.", personal=True),
        text("phone_raw_number", "Phone number, digits only (normalised events).", personal=True),
        text("ip", "IP address at checkout (webhooks).", personal=True),
        *address(),
    ]


def by_email(table: str) -> sa.Index:
    """Declare the index through which `customer_access` finds a table's rows by e-mail address."""
    return sa.Index(f"{table}_by_email", sa.text("CAST(lower(trim(email)) AS TEXT)"))


def customer_key() -> Column:
    column: Column = key(
        "customer_key", "The buyer's pseudonym: a hash of the lower-cased e-mail. Null once forgotten."
    )
    return column


def line_item() -> list[Column]:
    return [
        text("item_type", "`product` or `subscription_plan` (normalised events)."),
        text("offer_type", "`main` (normalised events)."),
        whole("quantity", "Units (normalised events)."),
        whole("unit_value_cents", "Price of one unit, in `charge_currency` (normalised events)."),
        whole("total_value_cents", "Price of all units, in `charge_currency` (normalised events)."),
    ]
