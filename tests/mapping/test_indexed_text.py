"""A long text sets a record aside only if its column has an index."""

from datetime import UTC

from kiwisync.mapping.fields import Context
from kiwisync.model.records import Document, Record
from kiwisync.platforms import PLATFORMS


def test_a_subscription_with_a_long_description_is_kept():
    description = "Clases en vivo cada semana. " * 30 + "Fin."
    payload = {"id": "su_1", "status": "active", "description": description, "created_at": "2026-01-05T10:00:00Z"}
    (found,) = PLATFORMS["recurrente"].map(Document("subscription", payload), Context(UTC))
    assert isinstance(found, Record), found.reason
    assert found.row["product_name"] == description
