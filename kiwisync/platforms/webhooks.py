"""What a platform tells the engine about its webhooks."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from kiwisync.model.events import SubscriptionEvent
from kiwisync.model.records import Document


class Envelope(NamedTuple):
    """What decides whether a delivery is booked."""

    event: str | None
    store_id: str | None
    sale_id: str | None
    looks_like_test: bool
    subscription_id: str | None = None
    lacks_subscription: bool = False
    is_known: bool = True
    """An event that is not known is kept, and books nothing."""


@dataclass(frozen=True)
class Route:
    suffix: str
    setting: str
    kind: str
    is_authentic: Callable[[str, bytes, Mapping[str, str], Mapping[str, str]], bool]
    """Takes one secret, the raw body, the query and the headers."""


@dataclass(frozen=True)
class Webhooks:
    routes: tuple[Route, ...]
    unwrap: Callable[[Any], Any]
    envelope: Callable[[Document], Envelope]
    event: Callable[[Document], SubscriptionEvent | None]
    """Of a delivery that maps."""
    with_subscription: Callable[[Document, str], Document]
