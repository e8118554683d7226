"""Any input gives rows or a named problem, never a traceback."""

import contextlib
import copy
import json
from datetime import date
from pathlib import Path
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kiwisync import Settings, jsontext
from kiwisync.errors import UsageError
from kiwisync.files.ids import read_ids
from kiwisync.files.payloads import read_payloads
from kiwisync.files.text import as_text, open_bytes
from kiwisync.mapping import personal, values
from kiwisync.mapping.fields import Context, Unreadable
from kiwisync.model.records import Document
from kiwisync.platforms import PLATFORMS
from kiwisync.simulator import Simulator, orders
from kiwisync.simulator.story import Story

pytestmark = pytest.mark.databases("either")

ODD = ["", " ", "0", "1e99", "4990.0", "\ud800\0", "9999-12-31T23:59:59-12:00", "0001-01-01", "31/02/2025", 2**63, -1]
ODD += [1e300, 0.1, "2025-03-01T00:00:00Z", "x" * 300, [], {}, [None], [{}], {"id": []}, True, None, "deleted"]
VALUES = st.recursive(
    st.sampled_from(ODD) | st.integers() | st.floats() | st.text(max_size=8),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=3), inner, max_size=2),
    max_leaves=3,
)


def examples():
    with Simulator() as simulator:
        story = Story(simulator)
    kiwify, chargefy, recurrente, selectwin = ([*upstream.products.values()] for upstream in story.upstreams)
    sale = story.upstreams[0].add_sale(product=kiwify[0])
    sale["affiliate_commission"] = {"amount": 1}
    hooks = {item.get("webhook_event_type"): item for item in story.deliveries}
    relayed = orders.normalized(sale, hooks["order_approved"]["Subscription"])
    store = story.upstreams[0].store
    lists = (store.affiliates, store.payouts, store.plans, [*store.balances.values()], *store.participants.values())
    listed = [items[0] for items in lists]
    return {
        "kiwify": [*kiwify[:4], sale, *hooks.values(), relayed, relayed | {"transaction": None}, *listed],
        "chargefy": [chargefy[0], chargefy[0]["prices"][0]],
        "recurrente": [recurrente[0]],
        "selectwin": [selectwin[0], selectwin[0]["variants"][1]],
    }


EXAMPLES = examples()


def places(value):
    for key in range(len(value)) if isinstance(value, list) else value if isinstance(value, dict) else ():
        yield value, key
        yield from places(value[key])


@st.composite
def damaged(draw, platform):
    payload = copy.deepcopy(draw(st.sampled_from(EXAMPLES[platform])))
    for _ in range(draw(st.integers(1, 3))):
        spots = list(places(payload))
        holder, key = spots[draw(st.integers(0, 10_000)) % len(spots)]
        holder[key] = copy.deepcopy(draw(VALUES))
        if draw(st.integers(0, 4)) == 0:
            del holder[key]
    return jsontext.loads(json.dumps(payload).encode())


def map_bare(platform, payload):
    """Without the net that turns a mapper's own bug into a set-aside record."""
    for kind, mapper in platform.mappers.items():
        with contextlib.suppress(Unreadable):
            assert mapper(payload, Context(ZoneInfo("Pacific/Kiritimati")))
        if platform.stream_of(kind) == "webhooks":
            platform.webhooks.read(Document(kind, platform.webhooks.strip_wrapper(payload)))
    for stream in (stream for stream in platform.streams if stream.complete):
        with contextlib.suppress(Unreadable):
            (whole,) = stream.complete([payload], date(2026, 3, 1))
            assert platform.mappers[stream.kinds[0]](whole, Context(ZoneInfo("Pacific/Kiritimati")))
    assert platform.recognise(payload) in (None, *platform.mappers)
    assert isinstance(personal.scrub(payload, platform.personal_fields, keep_key=True), dict)


@pytest.mark.parametrize("platform", PLATFORMS)
@settings(max_examples=150)
@given(data=st.data())
def test_mappers(platform, data):
    map_bare(PLATFORMS[platform], data.draw(damaged(platform)))


@pytest.mark.parametrize("platform", PLATFORMS)
def test_mappers_on_each_field_with_each_wrong_type(platform):
    for payload in copy.deepcopy(EXAMPLES[platform]):
        for holder, key in list(places(payload)):
            original = holder[key]
            for holder[key] in (None, "", "x", 1e300, True, [{}], {"id": []}):
                map_bare(PLATFORMS[platform], payload)
            holder[key] = original


@pytest.mark.parametrize("platform", PLATFORMS)
@settings(max_examples=4)
@given(data=st.data())
def test_whatever_is_mapped_can_be_stored_and_is_stable(new_site, engine, platform, data):
    payloads = [*EXAMPLES[platform], *data.draw(st.lists(damaged(platform), min_size=25, max_size=25))]
    with new_site(engine) as site:
        assert site.load(*payloads, platform=platform).inserted
        before = site.snapshot()
        site.load(*payloads, platform=platform)
        assert site.snapshot() == before
        assert site.count("sync_problems", "message LIKE '%bug%'") == 0


PIECES = [*'{}[]",:;=\n\r\t #\\$', "id", "null", "1e999", "\\ud800", "[accounts.a]", "platform", '"kiwify"', "accounts"]
PIECES += [
    "KIWISYNC_TIMEZONE=",
    "KIWIFY_BASE_URL=http://[",
    "KIWIFY_CLIENT_ID=a\n",
    "max_attempts",
    "\ufeff",
    "\0",
    "é",
]
CONTENTS = st.binary(max_size=40) | st.builds(
    lambda pieces, encoding: "".join(pieces).encode(encoding, "ignore"),
    st.lists(st.sampled_from(PIECES), max_size=12),
    st.sampled_from(["utf-8", "utf-16", "cp1252"]),
)


def read_json(path):
    with open_bytes(path) as raw, as_text(raw, path) as file:
        return jsontext.dumps(list(read_payloads(file, path)))


READERS = {
    "saved.json": read_json,
    "ids.csv": lambda path: read_ids(path, values.is_uuid),
    ".env": lambda path: Settings.load(),
    "kiwisync.toml": lambda path: Settings.load(),
}


@pytest.mark.parametrize("name", READERS)
@settings(max_examples=150)
@given(content=CONTENTS)
def test_file_readers(name, content):
    Path(name).write_bytes(content)
    with contextlib.suppress(UsageError):
        assert READERS[name](name)


@given(value=VALUES, depth=st.integers(60, 66))
def test_depth_is_measured_exactly_whatever_the_strings_hold(value, depth):
    def levels(item):
        children = item.values() if isinstance(item, dict) else item
        return 1 + max(map(levels, children), default=0) if isinstance(item, dict | list) else 0

    for level in range(depth):
        value = {'\\"[': value, "]}": "\\"} if level % 2 else ["{", value, []]
    refusal = pytest.raises(jsontext.LimitError) if levels(value) > 64 else contextlib.nullcontext()
    with refusal:
        assert jsontext.loads(json.dumps(value).encode())


@pytest.mark.parametrize("given", [49.9, "49,90", "1.000", "", True, "NaN", 2**63, 1e17, [1], "٤٩"])
def test_money_that_is_not_plainly_whole_cents_is_unreadable(given):
    with pytest.raises(ValueError, match="is "):
        values.whole(given)
