"""These helpers serve the mappers of platforms whose products have a list of prices."""

from kiwisync.model.records import Row


def status_from_flag(product: Row) -> None:
    """Turn the `active` flag that a Shape read into `status`."""
    if "active" in product:
        active = product.pop("active")
        product["status"] = None if active is None else "active" if active else "inactive"


def headline_price(prices: list[Row], preferred: str | None = None) -> Row:
    """Return the price to show for a product: the platform's default, or else the active one with the lowest id."""
    chosen = min(prices, key=lambda row: (row["id"] != preferred, row.get("active") is False, row["id"]), default={})
    return {"price_cents": chosen.get("amount_cents"), "currency": chosen.get("currency")}
