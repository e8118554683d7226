"""Between two syncs, `run` polls each stream for its newest records.

A poll moves no saved state and proves nothing complete. The next sync finds whatever it has missed.
"""

import sqlalchemy as sa

from kiwisync import jsontext
from kiwisync.engine import isolation, subscriptions, writing
from kiwisync.engine.deliveries import processing
from kiwisync.engine.run import Run
from kiwisync.engine.streams.batches import map_items, new_reading
from kiwisync.engine.streams.rereads import fetch_requested
from kiwisync.engine.streams.stored import StoredData
from kiwisync.http.client import Client
from kiwisync.model.records import Record, Rejected
from kiwisync.platforms.streams import Stream
from kiwisync.store import bulk
from kiwisync.store.state import inbox, positions


class Poller:
    def __init__(self, stream: Stream) -> None:
        self._stream, self._poll = stream, stream.new_poller() if stream.new_poller else None
        self._seen: set[str] = set()

    def poll(self, run: Run, client: Client) -> None:
        """Store what the last poll did not bring, and the records that webhooks have asked to read again."""
        stream, stored = self._stream, StoredData(run, self._stream.table)
        reading = new_reading(run, client, stored)
        found = {_digest(item): item for item in map_items(run, self._poll(reading) if self._poll else ())}
        news = [item for digest, item in found.items() if digest not in self._seen]
        reread = fetch_requested(stream, reading, stored.state() if stream.fetch_one else {})
        news += map_items(run, reread.items)  # The next sync reports the ids that could not be read.

        def write(connection: sa.Connection) -> bulk.Answer[bool]:
            subscriptions.recompute(run, connection, writing.store(run, connection, news, "api"))
            positions.clear_rereads(connection, run.name, stream.name, reread.done)
            return inbox.ask_processable(connection, run.name)

        if news or reread.done:
            run.save_identity()
            if isolation.transact(run, write)():
                processing.process_confirmed(run)
        self._seen = set(found)


def _digest(item: Record | Rejected) -> str:
    return jsontext.digest(item.payload if isinstance(item, Record) else item.document)
