"""Answer a stream's questions about what is stored. `platforms.streams.Stored` says what each one means."""

import json
from collections.abc import Collection, Mapping, Sequence, Set
from datetime import datetime
from functools import cached_property
from typing import Any

from kiwisync.engine.run import Run
from kiwisync.model.records import Row
from kiwisync.platforms.streams import CountQuery, TimeRange
from kiwisync.store import inventory
from kiwisync.store.state import positions, problems
from kiwisync.store.writing import payloads


class StoredData:
    def __init__(self, run: Run, table: str, hides_state: bool = False) -> None:
        """With `hides_state`, the stream sees no saved state, and so reads everything."""
        self._account, self._read, self._table, self._hides_state = run.name, run.job.database.read, table, hides_state

    @cached_property
    def at_start(self) -> tuple[dict[str, str], problems.Open]:
        """These are the saved state and the open problems, as they were when they were first needed."""
        with self._read() as connection:
            still_open = problems.ask_open(connection, self._account)
            return positions.load(connection, self._account), still_open()

    def state(self) -> Mapping[str, str]:
        return {} if self._hides_state else self.at_start[0]

    def ids_with_problems(self) -> Set[str]:
        return {key.record_id for key in self.at_start[1]}

    def rows(self, ids: Collection[str], *columns: str) -> dict[str, Row]:
        with self._read() as connection:
            return inventory.live_rows(connection, self._account, self._table, ids, columns)

    def column(self, name: str) -> dict[str, Any]:
        with self._read() as connection:
            return inventory.live_values(connection, self._account, self._table, name)

    def payloads(self) -> dict[str, Any]:
        ids = self.column("id")
        with self._read() as connection:
            rows = payloads.load(connection, self._account, self._table, ids)
        return {row["record_id"]: json.loads(row["payload"]) for row in sorted(rows, key=lambda row: row["stored_at"])}

    def count_sales(self, queries: Sequence[CountQuery]) -> list[list[tuple[TimeRange, int]]]:
        with self._read() as connection:
            answers = [inventory.ask_counts(connection, self._account, *query) for query in queries]
            return [answer() for answer in answers]

    def sale_quantiles(self, created: TimeRange, parts: int) -> list[datetime]:
        with self._read() as connection:
            return inventory.ask_quantiles(connection, self._account, created, parts)()

    def sale_creation_times(self, created: TimeRange, status: str | None = None) -> dict[str, datetime]:
        with self._read() as connection:
            return inventory.ask_sale_times(connection, self._account, created, status)()

    def subscriptions_of_sales(self) -> set[str]:
        with self._read() as connection:
            return inventory.subscriptions_of_sales(connection, self._account)
