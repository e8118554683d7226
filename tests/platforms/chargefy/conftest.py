import pytest

from kiwisync.simulator.chargefy import Chargefy


@pytest.fixture
def chargefy(site):
    return site.add(Chargefy)


@pytest.fixture
def account(lite):
    """A Chargefy account for tests in which the database plays no part."""
    return lite.add(Chargefy)
