"""Count the rows and records that a run writes. A record counts once, even if several pages or deliveries have it."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import get_args

from kiwisync.store.writing.diff import Diff, Fate

_WEIGHT = {"unchanged": 0, "updated": 1, "deleted": 2, "inserted": 3}
# Repeats come close together, and remembering every record would make memory grow with the account.
_REMEMBERED = 25_000


class RunCounts:
    def __init__(self, *tables: str) -> None:
        """Totals are reported for `tables` even if the run meets none of their records."""
        self._totals: dict[str, Counter[str]] = defaultdict(Counter, {table: Counter() for table in tables})
        self._rows: Counter[str] = Counter()
        self._uncommitted: list[Diff] = []
        self._recent: dict[int, Fate] = {}
        self._older: dict[int, Fate] = {}

    def add(self, diff: Diff) -> None:
        self._uncommitted.append(diff)

    @contextmanager
    def on_success(self) -> Iterator[None]:
        """What is added inside counts only if the transaction commits."""
        try:
            yield
            for diff in self._uncommitted:
                self._rows += diff.counts
                self._count_records(diff)
        finally:
            self._uncommitted.clear()

    @property
    def has_written(self) -> bool:
        return bool(self._rows["inserted"] or self._rows["updated"])

    def rows_so_far(self) -> Counter[str]:
        return sum((diff.counts for diff in self._uncommitted), self._rows)

    def _count_records(self, diff: Diff) -> None:
        for record, fate in diff.fates.items():
            key, totals = hash(record), self._totals[record[0]]
            if earlier := self._recent.get(key) or self._older.get(key):
                if _WEIGHT[earlier] >= _WEIGHT[fate]:
                    continue
                totals[earlier] -= 1
            totals[fate] += 1
            self._recent[key] = fate
        if len(self._recent) >= _REMEMBERED:
            self._older, self._recent = self._recent, {}

    def records(self) -> dict[str, dict[str, int]]:
        return {table: {fate: counts[fate] for fate in get_args(Fate)} for table, counts in self._totals.items()}
