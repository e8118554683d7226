"""Where Kiwify's payloads hold a buyer's personal data."""

from kiwisync.mapping.personal import PersonalFields
from kiwisync.mapping.sheets import OTHER_COLUMNS

_OF_A_BUYER = {"customer", "delivery_address", "ip", "access_url", OTHER_COLUMNS}
_OF_A_BOLETO_OR_PIX = {
    "boleto_url",
    "boleto_barcode",
    "digitable_line",
    "pix_code",
    "pix_key",
    "qrcode_url",
    "qrcode_signature",
}
_OF_A_CARD = {
    "card_last_digits",
    "card_first_digits",
    "card_last4digits",
    "last_digits",
    "expiration_month",
    "expiration_year",
}
_PHONES = {"mobile", "phone", "formatted_phone", "raw_number"}
_DOCUMENTS = {"cpf", "cnpj", "document", "company_cnpj"}

PERSONAL_FIELDS = PersonalFields(
    anywhere=_OF_A_BUYER | _OF_A_BOLETO_OR_PIX | _OF_A_CARD,
    # Abandoned carts, tickets and affiliates are flat: these keys are at the top level of their payloads.
    of_a_person={
        "name",
        "email",
        "phone",
        "mobile",
        "cpf",
        "cnpj",
        "document",
        "country",
        "company_name",
        "company_cnpj",
    },
    nested={("payment_method", "url")},  # This is the address of a boleto.
    emails={"email"},
    partners={"affiliate_commission", "commissioned_stores", "revenue_partners"},
    identifying={"email", "name", "full_name", "instagram", "ip", *_PHONES, *_DOCUMENTS},
    phones=_PHONES,
    documents=_DOCUMENTS,
    never_masked={"product", "product_name"},
)
