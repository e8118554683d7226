import pytest

from tests.engine.deliveries.subscriber import Subscriber


@pytest.fixture
def subscriber(kiwify):
    return Subscriber(kiwify)
