from datetime import timedelta

import pytest

from kiwisync.simulator.recurrente import Recurrente

SECRET = "whsec_c2VjcmV0byBkZSBwcnVlYmE="


def add_account(site, days=170):
    since = (site.clock.now() - timedelta(days=days)).date().isoformat()
    return site.add(Recurrente, sales_since=since, webhook_secret=SECRET)


@pytest.fixture
def shop(site):
    return add_account(site)
