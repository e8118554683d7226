"""Print docs/data-dictionary.md. `make docs` writes it, and a test keeps it current."""

import sqlalchemy as sa

from kiwisync.store.schema import AREAS, metadata
from kiwisync.store.views import files

INTRODUCTION = """\
# Data dictionary

Generated from the declared schema and the views' files by `make docs`. PostgreSQL shows the same text as comments.

Columns named `…_cents` are 64-bit integers in hundredths of the currency. Times are UTC: `timestamptz` on
PostgreSQL, and text such as `2026-03-01 12:00:00.000000` on SQLite. On SQLite a boolean is 0 or 1, JSON is text,
and a decimal is a number that is exact to 15 digits. Statuses and other enums are open: a new value is stored as sent.

Solid lines are foreign keys. Dotted lines are joins, always together with `account`."""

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
    for view in sorted(files.render("postgresql"), key=lambda view: view.name):
        rows = (f"| `{name}` | {meaning} |" for name, meaning in view.columns.items())
        yield from (f"### `{view.name}`", view.description, "\n".join(["| Column | Meaning |", "|---|---|", *rows]))


def render():
    common = ("account", "first_seen_at", "changed_at", "deleted_at")
    parts = [INTRODUCTION, _diagram(), "## In every data table", _columns(metadata.tables["products"], common)]
    for area, module in AREAS.items():
        parts.append(f"## {area}")
        for table in (value for value in vars(module).values() if isinstance(value, sa.Table)):
            key = ", ".join(f"`{column.name}`" for column in table.primary_key)
            own = [column.name for column in table.c if not (table.info.get("data") and column.name in common)]
            parts += [f"### `{table.name}`", f"{table.comment} Key: {key}.", _columns(table, own)]
    return (
        "\n\n".join(
            [*parts, "## Views", "Money is in currency units. [BI](bi.md) has queries to start from.", *_views()]
        )
        + "\n"
    )


if __name__ == "__main__":
    print(render(), end="")
