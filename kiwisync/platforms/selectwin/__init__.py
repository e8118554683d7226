"""This package connects Selectwin, of which kiwisync syncs the catalogue."""

from kiwisync.platforms.base import Platform, Question, Setup
from kiwisync.platforms.selectwin import api, catalogue

SELECTWIN = Platform(
    name="selectwin",
    base_url="https://api.selectwin.io/v1",
    requests_per_minute=60,  # No rate limit is published.
    required=("api_key",),
    optional=("account",),
    setup=Setup(
        "Copy an API key from Selectwin's dashboard. Use a live key, because a test key reads only test data.",
        (Question("api_key", "API key", is_secret=True), Question("account", "Account id (only for a sub-account)")),
    ),
    auth=api.auth,
    wait_in_body=api.wait_in_body,
    catalogue=catalogue.CATALOGUE,
    recognise=catalogue.recognise,
    mappers=catalogue.MAPPERS,
)
