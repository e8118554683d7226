"""Frozen payloads of every kind, with a digest of what the mappers make of each sample.

Each line of `payloads.jsonl` is one sample: a name, a platform, and one or more `[kind, payload]` pairs. After you add
a line or raise `MAPPERS_REVISION`, record the digests with `python -m tests.platforms.mapper_samples`.
"""

import hashlib
import json
from pathlib import Path
from zoneinfo import ZoneInfo

import msgspec

from kiwisync.mapping.fields import Context
from kiwisync.model.records import MAPPERS_REVISION, Document, Record
from kiwisync.platforms import PLATFORMS
from kiwisync.store.writing import merge

FOLDER = Path(__file__).parent
DIGESTS = FOLDER / "digests.json"
SAMPLES = [json.loads(line) for line in (FOLDER / "payloads.jsonl").read_text("utf-8").splitlines()]
RECORD = "Run `python -m tests.platforms.mapper_samples` to record the digests."
RAISE = f"A mapper's output has changed. Raise MAPPERS_REVISION, so that an upgrade corrects stored rows. {RECORD}"


def mapped(sample):
    platform, context = PLATFORMS[sample["platform"]], Context(ZoneInfo("America/Sao_Paulo"))
    return [item for kind, payload in sample["documents"] for item in platform.map(Document(kind, payload), context)]


def digest(sample):
    """Hash what each payload of a sample gives alone, and what those of one table give when they are merged."""
    records = [item for item in mapped(sample) if isinstance(item, Record)]
    for table in sorted({it.table for it in records if it.version}):
        records.append(merge.merge_versions([it for it in records if it.table == table]))
    stored = [(it.table, it.id, it.source, it.row, [(own.table, own.rows) for own in it.children]) for it in records]
    return hashlib.sha256(msgspec.json.encode(stored, order="sorted")).hexdigest()[:16]


def current():
    return {"revision": MAPPERS_REVISION, "digests": {sample["name"]: digest(sample) for sample in SAMPLES}}


def recorded():
    return json.loads(DIGESTS.read_text())


def changed_within_one_revision(before, now):
    """Return the names of the samples whose output changed although the revision was not raised."""
    if now["revision"] > before["revision"]:
        return []
    return [name for name, value in now["digests"].items() if before["digests"].get(name, value) != value]
