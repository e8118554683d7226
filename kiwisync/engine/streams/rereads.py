"""Read again the records that webhooks have named without describing them."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from kiwisync.errors import RefusedError, UnavailableError
from kiwisync.model.problems import Problem
from kiwisync.platforms.streams import Item, Reading, Stream
from kiwisync.store.state import positions


@dataclass
class Reread:
    items: list[Item] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)
    done: dict[str, str] = field(default_factory=dict)
    """These requests were answered. One that failed stays, and is tried again the next time."""


def fetch_requested(stream: Stream, reading: Reading, state: Mapping[str, str]) -> Reread:
    """Fetch the records one at a time, so that one which cannot be read holds up no other."""
    found = Reread()
    if stream.fetch_one is None:
        return found
    for record_id, request in positions.rereads(state, stream.name).items():
        try:
            found.items += stream.fetch_one(reading, record_id)
            found.done[record_id] = request
        except (RefusedError, UnavailableError) as error:
            found.problems.append(
                Problem(stream.name, record_id, "fetch_failed", f"Could not read {record_id}: {error}")
            )
    return found
