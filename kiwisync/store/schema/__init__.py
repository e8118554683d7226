"""The declared tables. A test holds the migrations to them, and the data dictionary is made from them."""

from kiwisync.store.schema import bookkeeping, catalogue, recurring, sales
from kiwisync.store.schema.columns import metadata

AREAS = {"Catalogue": catalogue, "Sales": sales, "Recurring": recurring, "Bookkeeping": bookkeeping}

VIEWS = (
    "subscription_transactions",
    "bi_catalog",
    "bi_checkout_links",
    "bi_price_history",
    "bi_ticket_availability",
    "bi_revenue_splits",
    "bi_daily_sales",
    "bi_product_sales",
    "bi_campaign_sales",
    "bi_customers",
    "bi_recurring_revenue",
)

__all__ = ["AREAS", "VIEWS", "metadata"]
