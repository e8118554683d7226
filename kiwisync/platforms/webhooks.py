"""What a platform tells the engine about its webhooks.

The receiver asks a `Route` whether a request is authentic, and stores its body as a delivery. Later the engine asks
`Webhooks.read` what the delivery contains: payloads to store, or ids to read again from the API. For example:

    def is_signed(request: Request, secret: str) -> bool:
        expected = hmac.new(secret.encode(), request.body, "sha256").hexdigest()
        return hmac.compare_digest(expected.encode(), request.headers["x-signature"].encode())

    def read(delivery: Document) -> Contents:
        event, sale = delivery.payload["type"], delivery.payload["object"]
        if event == "sale.paid":
            return Contents(event, documents=[Document("sale", sale)], sale_id=sale["id"])
        return Contents(event)

    WEBHOOKS = Webhooks(routes=(Route(is_signed),), read=read, id_header="x-delivery-id")

A delivery passes through `Platform.without_secrets` before it is stored, as a document of the route's `kind`.
`kiwisync import` loads a saved delivery if `Platform.recognise` returns that kind for it.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, NamedTuple

from kiwisync.model.events import SubscriptionEvent
from kiwisync.model.records import Document


class Request(NamedTuple):
    """An HTTP request as it reached the receiver, before its body was parsed."""

    body: bytes
    headers: Mapping[str, str]
    """The names are in lower case."""
    query: Mapping[str, str]
    received_at: datetime
    """A platform that signs a timestamp compares it with this time."""


@dataclass(frozen=True)
class Route:
    """An address at which an account receives deliveries: `POST /webhooks/ACCOUNT`, followed by `suffix`."""

    is_authentic: Callable[[Request, str], bool]
    """This says whether the request was made with the given secret. A KeyError or a ValueError counts as a no."""
    setting: str = "webhook_secret"
    """The account's setting of this name holds the secret, or several with commas between them."""
    kind: str = "webhook"
    """Deliveries to this route are stored as documents of this kind."""
    suffix: str = ""


@dataclass(frozen=True)
class Contents:
    """What one delivery says.

    A delivery with no documents and nothing to read again is kept as an unknown event, unless `is_ignored` is set.
    """

    event: str | None
    """This is the platform's name for what happened, such as `invoice.paid`."""
    documents: Sequence[Document] = ()
    """These go through the platform's mappers. A snapshot that has the API's shape can use the API's mapper.

    Deliveries come in any order, so a snapshot that does not say when it was taken belongs in `reread` instead.
    """
    reread: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """These are the ids to read again from the API, under the name of their stream."""
    sale_id: str | None = None
    """The delivery is filed under this sale, so that `forget` finds it even if it has no e-mail address."""
    subscription_id: str | None = None
    """The delivery is about this subscription, so it is stored without its buyer if that subscriber was forgotten."""
    account_id: str | None = None
    """If this is not the account's own id on the platform, the delivery is held until the API confirms its sale."""
    is_ignored: bool = False
    """The event is known, and there is nothing in it to store."""
    is_test: bool = False
    """The platform marks the delivery as a test, so it is kept but never processed."""
    resembles_test: bool = False
    """The delivery counts as a test, unless it has the account's own id or the API has confirmed its sale."""
    with_subscription: Callable[[str], Document] | None = None
    """An event about a subscription that names only a sale sets this, and waits until that sale has a subscription.

    The function takes the subscription's id, and returns the delivery with that id added.
    """

    @property
    def is_known(self) -> bool:
        return bool(self.documents or self.reread or self.is_ignored)


@dataclass(frozen=True)
class Webhooks:
    """A platform's webhooks. Only `routes` and `read` are required."""

    routes: tuple[Route, ...]
    read: Callable[[Document], Contents]
    """This takes a delivery whose body is a JSON object. If it raises, the delivery is kept and set aside."""
    id_header: str | None = None
    """This header, named in lower case, holds the delivery's id. A second delivery with the same id is dropped."""
    id_field: str | None = None
    """This field of the body holds the delivery's id. Where there is no id, a repeat is known by its whole body."""
    strip_wrapper: Callable[[Any], Any] = lambda body: body
    """This returns the delivery itself from a body that a relay or a log has wrapped in fields of its own."""
    subscription_event: Callable[[Document], SubscriptionEvent | None] = lambda delivery: None
    """This returns what a processed delivery adds to the history of a subscription."""
    resend_advice: str = "Resend what was missed from the platform's dashboard."
    """This sentence ends every alarm about lost deliveries."""
    setup_advice: str = "Create one in the platform's dashboard"
    """`init` shows these words, followed by the URL that the webhook must have."""
