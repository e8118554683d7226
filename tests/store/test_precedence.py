"""The table of precedence decides a merge for any platform, and the manual shows the same table."""

import re
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest

from kiwisync.model import statuses
from kiwisync.model.precedence import OTHERS, PRECEDENCE
from kiwisync.model.records import Document, Record, SourceKind, Version
from kiwisync.store.schema import metadata
from kiwisync.store.writing.merge import merge_versions

MANUAL = (Path(__file__).parents[2] / "docs" / "guarantees.md").read_text("utf-8")
API, WEBHOOK, RELAY, EXPORT = SourceKind
NOON = datetime(2026, 3, 1, 12, tzinfo=UTC)


def sale(kind, hours, uncertain=(), **row):
    version = Version(kind, NOON + timedelta(hours=hours))
    return Record("sales", "s", row, [], Document(kind, row).packed(), kind, version, uncertain=frozenset(uncertain))


def merged(*records):
    row = merge_versions(records).row
    assert merge_versions(records[::-1]).row == row
    return row


def test_the_manual_shows_the_table_that_the_code_uses():
    def names(text):
        return "any other" if text == OTHERS else ", ".join(f"`{name}`" for name in text.split())

    def shown(line):
        rules = [getattr(line, kind).name.lower().replace("_", " ") for kind in SourceKind]
        return f"| {' | '.join([names(line.table), names(line.columns), *rules])} |"

    table = MANUAL.split("| Table | Columns | API | Webhook | Relay | Export |\n")[1].split("\n\n")[0]
    assert table.splitlines()[1:] == [shown(line) for line in PRECEDENCE]


def test_the_table_names_only_columns_that_exist():
    named = [(line.table, column) for line in PRECEDENCE for column in line.columns.split() if column != OTHERS]
    assert [(table, column) for table, column in named if column not in metadata.tables[table].c] == []


def test_the_manual_lists_the_statuses_in_their_order():
    listed = MANUAL.split("later in this list:")[1].split(".")[0]
    assert tuple(re.findall(r"`(\w+)`", listed)) == statuses.IN_ORDER


def test_every_status_has_a_group_and_a_place_in_the_order():
    assert sorted(statuses.IN_ORDER) == sorted(statuses.KNOWN)


@pytest.mark.parametrize(
    ("kind", "column", "winner"),
    [
        (WEBHOOK, "fee_cents", "newer"),
        (WEBHOOK, "charge_amount_cents", "api"),
        (RELAY, "fee_cents", "api"),
        (EXPORT, "fee_cents", "api"),
    ],
)
def test_a_newer_source_wins_only_its_own_columns(kind, column, winner):
    read, newer = sale(API, 0, status="paid", **{column: "api"}), sale(kind, 1, status="refunded", **{column: "newer"})
    assert merged(read, newer) == {"status": "refunded", column: winner}


def test_an_older_export_wins_the_release_of_funds():
    export, delivery = sale(EXPORT, 0, funds_status="paid"), sale(WEBHOOK, 1, funds_status="waiting")
    assert merged(export, delivery)["funds_status"] == "paid"


def test_a_guess_gives_way_even_to_an_older_source_that_only_fills_gaps():
    relayed, export = sale(RELAY, 0, currency="USD"), sale(EXPORT, 1, uncertain=["currency"], currency="BRL")
    assert merged(relayed, export)["currency"] == "USD"


def test_a_separate_refund_payload_changes_the_status_and_keeps_the_amounts():
    read = sale(API, 0, status="paid", created_at=NOON, net_amount_cents=900)
    assert merged(read, sale(WEBHOOK, 48, status="refunded")) == read.row | {"status": "refunded"}


def test_a_separate_refund_payload_cannot_create_its_sale():
    assert not sale(WEBHOOK, 48, status="refunded").creates


def test_a_late_snapshot_does_not_undo_a_refund():
    assert merged(sale(WEBHOOK, 0, status="refunded"), sale(WEBHOOK, 1, status="paid"))["status"] == "refunded"
