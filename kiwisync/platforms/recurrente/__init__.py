"""This package connects Recurrente, of which kiwisync syncs the catalogue."""

from kiwisync.platforms.base import Platform, Question, Setup
from kiwisync.platforms.recurrente import api, catalogue

RECURRENTE = Platform(
    name="recurrente",
    base_url="https://app.recurrente.com/api",
    requests_per_minute=60,  # No rate limit is published.
    required=("secret_key",),
    optional=("public_key",),
    setup=Setup(
        "Copy the secret API key from your Recurrente account.",
        (Question("secret_key", "Secret key", is_secret=True), Question("public_key", "Public key (optional)")),
    ),
    auth=api.auth,
    catalogue=catalogue.CATALOGUE,
    recognise=catalogue.recognise,
    mappers=catalogue.MAPPERS,
)
