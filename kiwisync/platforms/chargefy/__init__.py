"""This package connects Chargefy, of which kiwisync syncs the catalogue."""

from kiwisync.http.window import Limit
from kiwisync.platforms.base import Platform, Question, Setup
from kiwisync.platforms.chargefy import api, catalogue

CHARGEFY = Platform(
    name="chargefy",
    base_url="https://api.chargefy.io/v1",
    # Evenly paced, this is 20 requests in 10 seconds: half of the shorter limit of 40.
    requests_per_minute=120,
    shorter_limits=(Limit(40, 10),),
    required=("api_key",),
    optional=("organization",),
    setup=Setup(
        "Copy an API key from Chargefy's dashboard. Use a live key, because a test key reads only test data.",
        (
            Question("api_key", "API key", is_secret=True),
            Question("organization", "Organization id (only for a platform key)"),
        ),
    ),
    auth=api.auth,
    catalogue=catalogue.CATALOGUE,
    recognise=catalogue.recognise,
    mappers=catalogue.MAPPERS,
)
