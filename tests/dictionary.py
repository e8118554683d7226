"""Print docs/data-dictionary.md. `make docs` writes it, and a test keeps it current."""

import sqlalchemy as sa

from kiwisync.store import private
from kiwisync.store.schema import AREAS, history, metadata
from kiwisync.store.views import files

INTRODUCTION = """\
# Data dictionary

Start with the [views](#views), which are made for questions. The [tables](#tables) behind them have every field, and
also deleted rows and personal data. PostgreSQL shows the same text as comments, and `make docs` writes this page."""

VIEWS = """\
## Views

Money is in currency units, such as reais. [Connect a BI tool](bi.md) has queries to start from. SQLite reports the
type of a computed column only from version 3.41."""

TABLES = """\
## Tables

Columns named `…_cents` are 64-bit integers in hundredths of the currency. Times are UTC: `timestamptz` on
PostgreSQL, and text such as `2026-03-01 12:00:00.000000` on SQLite. On SQLite a boolean is 0 or 1, JSON is text,
and a decimal is a number that is exact to 15 digits. Statuses and other enums are open: a new value is stored as sent.

Solid lines are foreign keys. Dotted lines are joins, always together with `account`."""

PERSONAL = (
    "**This view holds personal data.** The [BI role](bi.md#a-role-that-cannot-see-personal-data) cannot read it."
)

MOST_USED = ("bi_money_movements", "bi_sales", "bi_mrr_monthly", "bi_subscriptions", "bi_freshness")

JOINS = [
    ("products", "sales", "product_id"),
    ("customer_subscriptions", "sales", "subscription_id"),
    ("subscriptions", "customer_subscriptions", "plan_id"),
    ("products", "abandoned_carts", "product_id"),
    ("prices", "price_tiers", "price_id"),
]


def _columns(table, names):
    lines = ["| Column | Type | Meaning |", "|---|---|---|"]
    for column in (table.c[name] for name in names):
        personal = " Personal data." if column.info.get("personal") and table.name != "buyers" else ""
        lines.append(f"| `{column.name}` | {column.info['kind']} | {column.comment}{personal} |")
    return "\n".join(lines)


def _diagram():
    lines = ["```mermaid", "erDiagram"]
    for table in metadata.tables.values():
        if parent := table.info.get("parent"):
            line = "--" if table.foreign_keys else ".."
            lines.append(f"    {parent} ||{line}o{{ {table.name} : {table.info['parent_key']}")
    return "\n".join([*lines, *(f"    {one} |o..o{{ {many} : {key}" for one, many, key in JOINS), "```"])


def _views():
    views = {view.name: view for view in files.render("postgresql")}
    for view in map(views.get, dict.fromkeys([*MOST_USED, *sorted(views)])):
        rows = (f"| `{name}` | {meaning} |" for name, meaning in view.columns.items())
        yield from (f"### `{view.name}`", view.description)
        if view.name in private.VIEWS:
            yield PERSONAL
        yield "\n".join(["| Column | Meaning |", "|---|---|", *rows])


def _histories():
    names = ", ".join(f"`{table.name}`" for table in history.HISTORIES.values())
    yield f"Each catalogue table has a history table, with one row per version: {names}."
    yield (
        "It has the columns of its table, without `first_seen_at`, `changed_at` and `deleted_at`, and the two below. "
        "Its key is the table's key and `valid_from`. A deleted row has no current version."
    )
    yield _columns(history.HISTORIES["products"], ("valid_from", "valid_to"))


def render():
    common = ("account", "first_seen_at", "changed_at", "deleted_at")
    parts = [INTRODUCTION, VIEWS, *_views(), TABLES, _diagram(), "Every data table has these columns:"]
    parts.append(_columns(metadata.tables["products"], common))
    for area, module in AREAS.items():
        parts.append(f"## {area}")
        if module is history:
            parts += _histories()
        for table in (value for value in vars(module).values() if isinstance(value, sa.Table)):
            key = ", ".join(f"`{column.name}`" for column in table.primary_key)
            own = [column.name for column in table.c if not (table.info.get("data") and column.name in common)]
            parts += [f"### `{table.name}`", f"{table.comment} Key: {key}.", _columns(table, own)]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    print(render(), end="")
