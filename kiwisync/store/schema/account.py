"""These tables hold what a Kiwify account has besides products and sales.

Each of its lists is filled only if the key has its scope.
"""

import sqlalchemy as sa

from kiwisync.store.schema.columns import (
    account,
    child,
    customer_key,
    day,
    decimal,
    flag,
    instant,
    key,
    metadata,
    root,
    text,
    whole,
)

_NO_CURRENCY = "Kiwify does not state its currency."

affiliates = root(
    "affiliates",
    "One affiliate of one product, under an id made of both. It holds personal data.",
    key("affiliate_id", "Kiwify's id of the affiliate."),
    key("product_id", "The product."),
    text("product_name", "The product's name."),
    text("status", "Such as `active`, `blocked` or `refused`."),
    decimal("commission", "As sent. It may be a percentage times 100, or an amount in cents."),
    instant("created_at", "When the affiliation was made."),
    customer_key(),
    text("name", "The affiliate's name.", personal=True),
    text("email", "The affiliate's e-mail.", personal=True),
    text("company_name", "The name of their company, which may be their own.", personal=True),
    text("company_cnpj", "The tax number of their company.", personal=True),
)

affiliate_payees = child(
    affiliates,
    "affiliate_payees",
    "The pseudonyms on an affiliate's sales: one for each user of their store.",
    own_id="The `payee_key` in `sale_splits`.",
)

payouts = root(
    "payouts",
    "What Kiwify lists as a payout: a withdrawal, or perhaps a settlement of receivables.",
    whole("amount_cents", f"The amount. {_NO_CURRENCY}"),
    text("status", "As sent. Only `pending_review` is documented, so the word for paid is not known."),
    key("legal_entity_id", "The legal entity that it is for."),
    instant("created_at", "When it was made."),
    instant("updated_at", "When it last changed on Kiwify. This is no date of payment."),
)

balances = root(
    "balances",
    "A legal entity's balance as last read on one business day.",
    key("legal_entity_id", "The legal entity."),
    day("balance_date", "The business day on which it was read."),
    whole("available_cents", f"What Kiwify calls available. {_NO_CURRENCY}"),
    whole("pending_cents", f"What Kiwify calls pending. {_NO_CURRENCY}"),
)

event_participants = root(
    "event_participants",
    "One ticket to an event. It holds personal data. Its entry code is never stored.",
    key("product_id", "The event. Null if only a saved file has told of the ticket."),
    key("batch_id", "The row of `event_batches`."),
    text("batch_name", "The batch's name."),
    key("order_id", "The row of `sales`. A ticket that was added by hand may have none."),
    instant("checkin_at", "When its holder checked in. Null if they have not."),
    instant("created_at", "When it was issued."),
    instant("updated_at", "When it last changed on Kiwify."),
    customer_key(),
    text("name", "The holder's name.", personal=True),
    text("email", "The holder's e-mail.", personal=True),
    text("cpf", "The holder's tax number.", personal=True),
    text("phone", "The holder's phone number.", personal=True),
)

installment_plans = root(
    "installment_plans",
    "A purchase that is paid in scheduled instalments (Parcelado). It holds personal data.",
    text("status", "`active`, `overdue`, `settled`, `paused` or `cancelled`."),
    instant("created_at", "When it was made."),
    text("payment_method", "How the instalments are paid."),
    whole("installment_quantity", "Instalments in the plan."),
    whole("installments_paid", "Instalments paid so far."),
    whole("installments_total", "Instalments in all, as the list counts them."),
    day("next_charge_date", "When the next one is charged."),
    flag("has_access", "Whether the buyer has access."),
    key("product_id", "The product."),
    text("product_name", "The product's name."),
    whole("total_amount_cents", f"All instalments together. {_NO_CURRENCY}"),
    whole("interest_total_cents", f"The interest on all of them. {_NO_CURRENCY}"),
    key("purchase_order_id", "The row of `sales` that began it."),
    text("purchase_order_ref_id", "That sale's reference."),
    customer_key(),
    text("name", "The buyer's name.", personal=True),
    text("email", "The buyer's e-mail.", personal=True),
)

installment_charges = child(
    installment_plans,
    "installment_charges",
    "One instalment of a plan, past or to come.",
    whole("installment_number", "Its place in the plan."),
    day("due_date", "When it is due."),
    whole("amount_cents", f"What the buyer is charged. {_NO_CURRENCY}"),
    text("status", "Such as `paid` or `open`."),
    flag("is_future", "Whether Kiwify lists it among the future charges, and not the completed ones."),
    own_id="Its number.",
)

payees = sa.Table(
    "sync_payees",
    metadata,
    account(),
    key("id", "A hash of an e-mail, a platform's account id or a document.", required=True),
    text("preference", "What the key was made from. When two payees prove to be one, the least stays.", required=True),
    key("payee_key", "The payee's key in `sale_splits`.", required=True),
    sa.PrimaryKeyConstraint("account", "id"),
    comment="Which details belong to one affiliate or co-producer. Keep it as private as `sale_splits`.",
)
