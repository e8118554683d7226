"""Fuzz JSON text, and then every mapper and webhook reader of a platform. An input's first line names the platform."""

import io
import json
import re
from contextlib import suppress
from datetime import date
from functools import cache

from kiwisync import jsontext
from kiwisync.engine.deliveries import intake
from kiwisync.errors import UsageError
from kiwisync.files.payloads import read_payloads
from kiwisync.files.text import as_text
from kiwisync.mapping import personal
from kiwisync.mapping.fields import Unreadable, require_id
from kiwisync.model.records import Document, Rejected
from kiwisync.platforms import PLATFORMS
from kiwisync.simulator import Simulator, orders
from kiwisync.simulator.story import Story
from tests.fuzz.storable import check_mapping
from tests.platforms.mapper_samples import SAMPLES

WORDS = ["null", "true", "[]", "{}", "1e999", "NaN", "\\u0000", "\\ud800", '"data":', '"id":', "\ufeff", "[" * 33]
ODD = [
    None,
    True,
    False,
    0,
    -1,
    0.1,
    1e300,
    2**63,
    10**12 - 1,
    [],
    {},
    [None],
    [{}],
    [[]],
    ["x"],
    {"id": []},
    {"id": 1},
]
ODD += ["", " ", "0", "4990.0", "1e99", "\ud800\0", "é" * 1500, "@", "http://[", "31/02/2025", "²", "\u0130"]
ODD += ["0001-01-01", "1001-01-01T00:00:00Z", "8999-12-31T23:59:59Z", "9999-12-31T23:59:59-12:00", 221845000000]


@cache
def _examples():
    """Return payloads by platform: the mappers' samples, and one simulated delivery of each event."""
    with Simulator() as simulator:
        story = Story(simulator)
    kiwify, chargefy, recurrente, selectwin = story.upstreams
    sale = kiwify.add_sale(status="paid")
    sent = {"kiwify": [*story.deliveries, orders.normalized(sale, story.deliveries[-1]["Subscription"])]}
    for shop in (chargefy, recurrente, selectwin):
        first, second, *_ = (it["id"] for it in shop.add_sales(10) if it["status"] in ("succeeded", "approved"))
        sent[shop.platform] = [*shop.refund(first, 100), *shop.cancel(shop.add_subscriptions(1)[0]["id"])]
        sent[shop.platform] += shop.dispute(second) if shop is chargefy else shop.refund(second)
    sent["chargefy"] += chargefy.pay(chargefy.add_sale()["id"])
    sent["recurrente"] += recurrente.deliveries(recurrente.add_sale())
    examples = {}
    for name, platform in PLATFORMS.items():
        documents = [Document(platform.recognise(body), body) for body in sent[name]]
        examples[name] = list({platform.webhooks.read(it).event: it.payload for it in documents}.values())
    for sample in SAMPLES:
        examples[sample["platform"]] += [payload for _, payload in sample["documents"]]
    return examples


def seeds():
    return [_joined(name, payload) for name, payloads in _examples().items() for payload in payloads]


def _joined(name, payload):
    return f"{name}\n{json.dumps(payload)}".encode()


def split(data):
    name, _, body = data.partition(b"\n")
    return PLATFORMS.get(name.decode(errors="replace"), PLATFORMS["kiwify"]), body


def _places(value):
    for key in range(len(value)) if isinstance(value, list) else value if isinstance(value, dict) else ():
        yield value, key
        yield from _places(value[key])


@cache
def _fields(name):
    """Return each key of a platform's examples with its value, so that one payload can be given those of another."""
    found = ((key, json.dumps(holder[key])) for holder, key in _places(_examples()[name]) if isinstance(key, str))
    return sorted(set(found))


def mutate(data, random, mutate_bytes):
    platform, body = split(data)
    try:
        payload = jsontext.loads(body)
    except ValueError:
        payload = random.choice(_examples()[platform.name])
        return _joined(platform.name, payload) if random.random() < 0.5 else mutate_bytes(data)
    if random.random() < 0.05:
        return mutate_bytes(data)
    if random.random() < 0.05:
        return with_extremes(data, random)
    root = [payload]
    for _ in range(random.choice((1, 1, 2, 4))):
        holder, key = random.choice(list(_places(root)))
        other_key, other = random.choice(_fields(platform.name))
        match random.randrange(10):
            case 0 if holder is not root:
                del holder[key]
            case 1:
                holder[key] = random.choice(([holder[key]], {"data": holder[key]}, json.dumps(holder[key])))
            case 2 if isinstance(holder, dict):
                holder[other_key] = json.loads(random.choice((other, json.dumps(random.choice(ODD)))))
            case 2 | 3 if isinstance(holder, list) and holder is not root:
                holder.append(json.loads(json.dumps(holder[key])))
            case 3 | 4:
                same_key = [text for name, text in _fields(platform.name) if name == key]
                holder[key] = json.loads(random.choice(same_key or [other]))
            case 5 if isinstance(holder[key], str):
                holder[key] = mutate_bytes(holder[key].encode(errors="replace")).decode(errors="replace")
            case _:
                holder[key] = json.loads(json.dumps(random.choice(ODD)))
    return _joined(platform.name, root[0])


def with_extremes(data, random):
    """Move some times and counts to the limits of what the mappers accept, so that the later steps meet them."""
    platform, body = split(data)
    payload, share = jsontext.loads(body), random.choice((0.2, 0.5, 1))
    year, number = random.choice(("1001", "8999")), random.choice((10**12 - 1, 10**8, 10**5, 100, 0, -1))
    for holder, key in _places(payload):
        if random.random() < share:
            if type(holder[key]) is int:
                holder[key] = number
            elif isinstance(holder[key], str):
                holder[key] = re.sub(r"^20\d\d-\d\d-\d\d", f"{year}-12-31", holder[key])
    return _joined(platform.name, payload)


def check(data):
    platform, body = split(data)
    with suppress(UsageError), as_text(io.BytesIO(body), "saved.json") as file:
        for payload in read_payloads(file, "saved.json"):
            assert jsontext.dumps(jsontext.loads(jsontext.dumps(payload).encode())) == jsontext.dumps(payload)
            if isinstance(payload, dict):
                check_payload(platform, payload)
    for route in platform.webhooks.routes:
        with suppress(jsontext.LimitError):
            delivery = platform.without_secrets(intake.parse("shop", platform, route.kind, body, {}).document)
            personal.buyer_keys(delivery.payload, platform.personal_fields)
            jsontext.dumps(personal.scrub(delivery.payload, platform.personal_fields, keep_key=True))
            if isinstance(delivery.payload, dict):
                check_delivery(platform, delivery)


def check_payload(platform, payload):
    for other in PLATFORMS.values():
        other.recognise(payload)
    for kind in platform.mappers:
        check_mapping(platform, Document(kind, payload))
    for stream in platform.streams:
        if stream.complete:
            stream.map_payloads([payload], date(2026, 3, 1), lambda document: check_mapping(platform, document))


def check_delivery(platform, delivery):
    """The reader is called directly, because the engine would hide its accidental errors."""
    with suppress(Unreadable):
        contents = platform.webhooks.read(delivery)
        if contents.with_subscription:
            contents = platform.webhooks.read(delivery := contents.with_subscription("sub-1"))
        for ids in contents.reread.values():
            for key in ids:
                require_id({"id": key})
        mapped = [item for document in contents.documents for item in check_mapping(platform, document)]
        if contents.is_known and not any(isinstance(item, Rejected) for item in mapped):
            platform.webhooks.subscription_event(delivery)
