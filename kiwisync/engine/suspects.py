"""Track the items that a transaction takes in, and leave out those that `isolation.py` has found to be faulty."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

T = TypeVar("T")


@dataclass
class Suspects:
    culprits: dict[Hashable, str] = field(default_factory=dict)
    """This maps the key of each item that must be set aside to the reason."""
    on_trial: frozenset[Hashable] | None = None
    """A trial admits only these keys, so a delivery that arrives meanwhile cannot make a sound one look faulty."""
    seen: list[Iterable[Hashable]] = field(default_factory=list)
    """These are lazy iterators over the keys of the items seen, because the keys are needed only after a failure."""

    def admit(self, items: Sequence[T], key: Callable[[T], Hashable]) -> tuple[Sequence[T], list[tuple[T, str]]]:
        """Return the items to go on with, and those to set aside, each with its reason."""
        self.seen.append(map(key, items))
        if self.on_trial is not None:
            return [item for item in items if key(item) in self.on_trial], []
        if not self.culprits:
            return items, []
        keyed = [(key(item), item) for item in items]
        admitted = [item for name, item in keyed if name not in self.culprits]
        return admitted, [(item, self.culprits[name]) for name, item in keyed if name in self.culprits]
