"""A mapper cannot change what it stores unless `MAPPERS_REVISION` is raised, which makes an upgrade remap old rows."""

from kiwisync.mapping.fields import Shape, text
from kiwisync.model.records import Rejected
from kiwisync.platforms import PLATFORMS
from kiwisync.platforms.kiwify import sales
from tests.platforms.mapper_samples import (
    RAISE,
    RECORD,
    SAMPLES,
    changed_within_one_revision,
    current,
    mapped,
    recorded,
)


def test_the_mappers_give_what_was_recorded_for_this_revision():
    now = current()
    assert changed_within_one_revision(recorded(), now) == [], RAISE
    assert now == recorded(), RECORD


def test_a_changed_mapper_is_noticed(monkeypatch):
    before = current()
    monkeypatch.setattr(sales, "_BUYER", Shape(name=text("customer.email")))
    assert "kiwify sale 1" in changed_within_one_revision(before, current())


def test_every_mapper_has_a_sample_that_it_can_read():
    readable = [it for it in SAMPLES if not any(isinstance(item, Rejected) for item in mapped(it))]
    sampled = {(it["platform"], kind) for it in readable for kind, _ in it["documents"]}
    mappers = {(name, kind) for name, platform in PLATFORMS.items() for kind in platform.mappers}
    assert mappers - sampled == set(), f"Add a line to tests/platforms/mapper_samples/payloads.jsonl. {RECORD}"
