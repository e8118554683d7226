"""These helpers serve the mappers of platforms whose products have a list of prices."""

from kiwisync.model.records import Row


def status_from_flag(product: Row) -> None:
    """Replace the row's boolean `active` with a `status` of "active" or "inactive"."""
    if "active" in product:
        active = product.pop("active")
        product["status"] = None if active is None else "active" if active else "inactive"


def headline_price(prices: list[Row], preferred: str | None = None) -> Row:
    """Return a product's price columns, from the `preferred` price, or else the active one with the lowest id."""
    chosen = min(prices, key=lambda row: (row["id"] != preferred, row.get("active") is False, row["id"]), default={})
    return {"price_cents": chosen.get("amount_cents"), "currency": chosen.get("currency")}
