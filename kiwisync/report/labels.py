"""These tables give a seller's words for the codes that the database holds. `Wording` translates them."""


def N_(message: str) -> str:
    """Mark a message for the catalogue of translations, without translating it yet. The name is gettext's own."""
    return message


STATUSES = {
    "active": N_("active"),
    "inactive": N_("inactive"),
    "pending": N_("pending"),
    "blocked": N_("blocked"),
    "disabled": N_("disabled"),
    "archived": N_("archived"),
    "draft": N_("draft"),
    "deleted": N_("deleted"),
    "paused": N_("paused"),
    "refused": N_("refused"),
    "rejected": N_("refused"),
    "canceled": N_("cancelled"),
    "cancelled": N_("cancelled"),
    "pending_review": N_("under review"),
    "requested": N_("requested"),
    "approved": N_("approved"),
    "processing": N_("being processed"),
    "paid": N_("paid"),
    "success": N_("completed"),
    "completed": N_("completed"),
    "failed": N_("failed"),
    "available": N_("available"),
    "overdue": N_("overdue"),
    "settled": N_("settled"),
}

METHODS = {
    "credit_card": N_("Card"),
    "debit_card": N_("Debit card"),
    "pix": N_("Pix"),
    "boleto": N_("Boleto"),
    "nupay": N_("NuPay"),
    "bank_transfer": N_("Bank transfer"),
    "balance": N_("Account balance"),
    "crypto": N_("Cryptocurrency"),
    "cash": N_("Cash"),
}

KINDS = {
    "base": N_("Price"),
    "price": N_("Price"),
    "offer": N_("Offer"),
    "plan": N_("Plan"),
    "batch": N_("Batch"),
    "variant": N_("Variant"),
    "link": N_("Link"),
    "bump": N_("Order bump"),
    "event": N_("Event"),
    "partner": N_("Co-producer"),
    "shipping": N_("Shipping"),
    "field": N_("Checkout field"),
}

STREAMS = {
    "products": N_("products"),
    "sales": N_("sales"),
    "subscriptions": N_("subscriptions"),
    "affiliates": N_("affiliates"),
    "payouts": N_("payouts"),
    "balances": N_("balances"),
    "participants": N_("participants"),
    "installments": N_("instalments"),
    "webhooks": N_("webhooks"),
    "files": N_("imported files"),
    "payloads": N_("stored data"),
}
