"""The signature is checked against the example that Svix publishes for verifying by hand."""

from datetime import UTC, datetime

import pytest

from kiwisync.platforms.standard_webhooks import verifier
from kiwisync.platforms.webhooks import Request

SECRET = "whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw"
SIGNATURE = "v1,g0hM9SsE+OTPJTGt/tmIKtSyZlE3uFJELVlNIOLJ1OE="
SIGNED_AT = 1614265330


def is_accepted(prefix="svix", secret=SECRET, body=b'{"test": 2432232314}', delay=0, **changed):
    headers = {"id": "msg_p5jXN8AQM9LWM0D4loKWxJek", "timestamp": str(SIGNED_AT), "signature": SIGNATURE} | changed
    named = {f"{prefix}-{name}": value for name, value in headers.items()}
    return verifier(prefix)(Request(body, named, {}, datetime.fromtimestamp(SIGNED_AT + delay, UTC)), secret)


@pytest.mark.parametrize(
    "case",
    [{}, {"prefix": "webhook"}, {"delay": 300}, {"signature": f"v1,b2xk {SIGNATURE}"}, {"secret": SECRET[6:]}],
    ids=str,
)
def test_the_published_example_is_accepted(case):
    assert is_accepted(**case)


@pytest.mark.parametrize(
    "case",
    [
        {"body": b'{"test":2432232314}'},
        {"id": "msg_other"},
        {"timestamp": str(SIGNED_AT + 1)},
        {"timestamp": "9" * 400},
        {"signature": SIGNATURE.replace("v1", "v2")},
        {"signature": "v1,é"},
        {"signature": ""},
        {"secret": "whsec_b3RoZXI"},
        {"secret": "whsec_"},
        {"delay": 301},
        {"delay": -301},
    ],
    ids=lambda case: str(case)[:40],
)
def test_any_change_to_it_is_refused(case):
    assert not is_accepted(**case)
