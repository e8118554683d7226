"""Check a signature made by the Standard Webhooks scheme, which Svix also uses under headers of its own."""

import base64
import hmac
from collections.abc import Callable

from kiwisync.platforms.webhooks import Request

_TOLERANCE_SECONDS = 300


def verifier(header_prefix: str) -> Callable[[Request, str], bool]:
    """Return a route's `is_authentic` for the headers `PREFIX-id`, `PREFIX-timestamp` and `PREFIX-signature`.

    Each attempt at a delivery is signed anew, so one that was signed more than five minutes away from now is refused.
    """

    def is_authentic(request: Request, secret: str) -> bool:
        delivery_id, timestamp, signatures = (
            request.headers[f"{header_prefix}-{name}"] for name in ("id", "timestamp", "signature")
        )
        # Missing padding is added, and any excess is ignored. Anyone could sign with an empty key.
        key = base64.b64decode(secret.removeprefix("whsec_") + "==")
        if not key or abs(int(request.received_at.timestamp()) - int(timestamp)) > _TOLERANCE_SECONDS:
            return False
        digest = hmac.digest(key, f"{delivery_id}.{timestamp}.".encode() + request.body, "sha256")
        expected = b"v1," + base64.b64encode(digest)
        return any(hmac.compare_digest(expected, given.encode()) for given in signatures.split())

    return is_authentic
