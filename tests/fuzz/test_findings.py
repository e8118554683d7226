"""Each kind of input that the fuzzer found to be mishandled now has a right value or a clear refusal."""

import random

import pytest

from kiwisync.errors import UsageError
from kiwisync.mapping import billing, values
from kiwisync.mapping.fields import Unreadable
from kiwisync.model.records import Document
from kiwisync.platforms import PLATFORMS
from kiwisync.simulator.selectwin import Selectwin
from tests.engine.deliveries.subscriber import Subscriber
from tests.fuzz import exports
from tests.fuzz.storable import CONTEXT
from tests.support.sheets import bring, sales_rows

pytestmark = pytest.mark.databases("either")

INCOMPRESSIBLE = random.Random(1).randbytes(3000).hex()


@pytest.mark.parametrize(("header", "column"), [("Produto", "product_name"), ("Email", "email")])
def test_a_text_too_long_for_its_index_is_set_aside_by_name(site, kiwify, header, column):
    kiwify.add_sales(2, days=5)
    sound, other = sales_rows(kiwify)
    bring(site, [sound, other | {header: INCOMPRESSIBLE}])
    assert f"its {column} is longer than 600 characters" in site.one("SELECT message FROM sync_problems")
    assert site.count("sales") == 1


@pytest.fixture(scope="module")
def workbooks():
    *_, common, strict = exports.seeds()
    return {"common": common, "strict": strict}


def with_edited_sheet(workbook, old, new):
    parts, sheet = exports.parts_of(workbook), "xl/worksheets/sheet1.xml"
    assert old in parts[sheet]
    return exports.archive_of(parts | {sheet: parts[sheet].replace(old, new)})


@pytest.mark.parametrize("number", [b"0", b"2", b"9", b"4000000000"])
def test_a_workbook_whose_rows_are_out_of_order_is_refused_and_not_read_in_part(lite, workbooks, number):
    with pytest.raises(UsageError, match="numbered out of order"):
        bring(lite, with_edited_sheet(workbooks["common"], b'<row r="3"', b'<row r="%s"' % number))


def test_a_small_strict_workbook_cannot_take_gigabytes(lite, workbooks):
    with pytest.raises(UsageError, match="too much memory"):
        bring(lite, with_edited_sheet(workbooks["strict"], b'<c r="A4"', b'<c r="ZZ5000"'))


def test_a_far_cell_that_has_only_a_format_does_no_harm(lite, workbooks):
    far = b'<row r="5000"><c r="XFD5000" s="1"/></row></sheetData>'
    bring(lite, with_edited_sheet(workbooks["strict"], b"</sheetData>", far))
    assert lite.count("abandoned_carts") == 3


def test_a_nul_in_a_strict_workbook_is_replaced(hosted, workbooks):
    parts, strings = exports.parts_of(workbooks["strict"]), "xl/sharedStrings.xml"
    bring(hosted, exports.archive_of(parts | {strings: parts[strings].replace(b">Clube", b">_x0000_Clube")}))
    assert hosted.count("abandoned_carts", "product_name LIKE '\ufffdClube%'") == 3


@pytest.mark.parametrize("rest", [{}, {"payload": "x"}, {"payload": []}, {"payload": {}}])
def test_a_selectwin_delivery_without_its_object_is_unreadable(rest):
    delivery = Document("webhook", {"id": "wbh_1", "type": "transaction.approved"} | rest)
    with pytest.raises(Unreadable, match=r"payload\.object\.id is missing"):
        PLATFORMS["selectwin"].webhooks.read(delivery)


@pytest.mark.parametrize("days", [10**11, 3_000_000, -400_000])
def test_a_trial_that_ends_outside_the_calendar_is_noted_and_its_subscription_is_stored(lite, days):
    (subscription,) = lite.add(Selectwin).add_subscriptions(1)
    subscription["billing"]["freeTrialDays"] = days
    lite.load(subscription)
    assert lite.one("SELECT trial_end FROM listed_subscriptions") is None
    assert "billing.freeTrialDays leads to no plausible date" in lite.one("SELECT message FROM sync_problems")


def test_a_price_times_a_quantity_that_no_column_holds_is_set_aside_by_name(lite):
    selectwin = lite.add(Selectwin)
    payloads = [selectwin.add_sale(), *selectwin.add_subscriptions(1)]
    for payload in payloads:
        payload["items"][0] |= {"unitPrice": 10**11, "quantity": 10**11}
    lite.load(*payloads)
    assert lite.count("sync_problems", "message LIKE '%the total of % is too large%'") == 2


def test_a_billing_period_may_be_a_century_and_no_longer():
    assert billing.interval("billing", "month", 1200)["billing_interval_count"] == 1200
    assert billing.interval("billing", "month", 1201)["billing_interval_count"] is None


def test_a_time_to_which_no_billing_period_can_be_added_is_unreadable():
    with pytest.raises(ValueError, match="is not a plausible date"):
        values.instant("9998-12-31T12:00:00Z")


def test_a_payee_key_that_a_saved_affiliate_repeats_gives_one_row():
    payload = {"id": "a:p", "affiliate_id": "a", "kiwisync_payee_keys": ["86e311057dc8"] * 2}
    (record,) = PLATFORMS["kiwify"].map(Document("affiliate", payload), CONTEXT)
    assert record.rows_of("affiliate_payees") == [{"id": "86e311057dc8"}]


def test_a_subscription_with_no_date_at_all_waits_for_its_sale(site, kiwify):
    subscriber = Subscriber(kiwify)
    delivery = subscriber.hook(subscriber.charge())
    del delivery["created_at"], delivery["Subscription"]["start_date"]
    site.load(delivery)
    assert "it has no creation time" in site.one("SELECT message FROM sync_problems")
    site.sync(only="sales")
    site.run("replay")
    assert site.column("SELECT source FROM bi_subscriptions") == ["webhook"]
