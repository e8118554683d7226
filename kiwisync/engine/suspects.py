"""The items that a transaction has taken in, and those that it must leave out. `isolation.py` decides which."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

T = TypeVar("T")


@dataclass
class Suspects:
    culprits: dict[Hashable, str] = field(default_factory=dict)
    """The reason for each item that is to be set aside."""
    on_trial: frozenset[Hashable] | None = None
    """A trial has only these, so that a delivery which arrives meanwhile cannot make a sound one look faulty."""
    seen: list[Iterable[Hashable]] = field(default_factory=list)
    """The keys are worked out only after a failure."""

    def admit(self, items: Sequence[T], key: Callable[[T], Hashable]) -> tuple[Sequence[T], list[tuple[T, str]]]:
        """Returns the items to go on with, and those to set aside, each with its reason."""
        self.seen.append(map(key, items))
        if self.on_trial is not None:
            return [item for item in items if key(item) in self.on_trial], []
        if not self.culprits:
            return items, []
        keyed = [(key(item), item) for item in items]
        admitted = [item for name, item in keyed if name not in self.culprits]
        return admitted, [(item, self.culprits[name]) for name, item in keyed if name in self.culprits]
