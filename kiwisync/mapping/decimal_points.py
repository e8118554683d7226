"""Notice that a spreadsheet has dropped the decimal points of an export's amounts.

Set to Brazil, it may take the point of `58.49` for a thousands separator, and save 5849. That cannot be undone, because
`176.8` becomes 1768. It shows in the net and the fee, which have cents at 99 of 100 prices.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from kiwisync.mapping import cells

_LOWEST_PRICE = 500
"""This is R$ 5.00 without its point. A row whose amounts are all below it has not lost one."""
_AS_DOWNLOADED = re.compile(r"-?\d+\.\d\d?")
_NOT_ZERO = re.compile("[1-9]")


@dataclass
class _Evidence:
    seen: set[int] = field(default_factory=set)
    suspect: int = 0
    first_line: int = 0


class DecimalPoints:
    """This judges each distinct set of amounts once, so a best seller whose fee happens to be whole counts once."""

    def __init__(self) -> None:
        self._with_net_or_fee, self._only_prices = _Evidence(), _Evidence()

    def see(self, line: int, amounts: Sequence[Any], net_and_fee: Iterable[Any]) -> None:
        has_net_or_fee = any(cell and _NOT_ZERO.search(str(cell)) for cell in net_and_fee)
        counts = self._with_net_or_fee if has_net_or_fee else self._only_prices
        if any(amounts) and (key := hash(tuple(amounts))) not in counts.seen:
            counts.seen.add(key)
            if _looks_dropped([cell for cell in amounts if cell is not None], has_net_or_fee):
                counts.suspect += 1
                counts.first_line = counts.first_line or line

    def first_line_without(self) -> int | None:
        """Return the first line that lost its points, if more rows look so than chance explains."""
        # A round price is weak evidence, so prices alone decide only where no row has a net or a fee.
        counts = self._with_net_or_fee if self._with_net_or_fee.seen else self._only_prices
        share = counts.suspect / max(len(counts.seen), 1)
        return counts.first_line if share > 1 / 2 or (share > 1 / 5 and counts.suspect >= 3) else None


def _looks_dropped(amounts: list[Any], has_net_or_fee: bool) -> bool:
    if any(type(cell) is str and _AS_DOWNLOADED.fullmatch(cell) for cell in amounts):
        return False
    try:
        numbers = [cells.number(cell, None) for cell in amounts]
    except ValueError:
        return False
    # A price alone is often whole, but only one that lost its point is likely to end in 0 as well.
    unit = 1 if has_net_or_fee else 10
    return max(numbers) >= _LOWEST_PRICE and not any(number % unit for number in numbers)
