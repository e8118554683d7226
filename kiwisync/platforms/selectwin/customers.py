"""Read the customer of a sale or a subscription, and say where Selectwin's payloads hold personal data."""

from typing import Any

from kiwisync.mapping.fields import Notes, Shape, reference, text
from kiwisync.mapping.personal import PersonalFields
from kiwisync.model.records import Row

_CUSTOMER = Shape(
    "customer",
    customer_id=reference("id"),
    first_name=text("firstName"),
    last_name=text("lastName"),
    email=text("email"),
    mobile=text("telephone.line"),
    document_type=text("document.type"),
    document=text("document.number"),
)
_OF_A_BUYER = {"customer", "customerid", "shipping", "geolocation", "ipaddress", "returnemail", "timeline"}
_OF_A_PAYMENT = {
    *("cardfirstdigits", "cardlastdigits", "cardid", "invoicelink", "invoicepathlink"),
    *("billeturl", "billetbarcode", "pixqrcodeemv", "pixqrcodeurl", "pixqrcodeimage"),
}

PERSONAL_FIELDS = PersonalFields(
    anywhere=_OF_A_BUYER | _OF_A_PAYMENT,
    nested={("billing", "address")},
    emails={"email"},
    identifying={"email", "firstname", "lastname", "number", "line", "ipaddress"},
    phones={"line"},
    never_masked={"name", "variantid", "customid", "createdat", "updatedat", "paidat", "frequency", "pricingschema"},
)


def read_customer(payload: dict[str, Any], notes: Notes) -> Row:
    """Return the payload's customer as columns of `buyers`. A passport's number has no column."""
    row = _CUSTOMER.read(payload.get("customer"), notes)
    row["name"] = " ".join(filter(None, (row.get("first_name"), row.pop("last_name", None)))) or None
    kind, number = row.pop("document_type", None), row.pop("document", None)
    return row | {column: number if kind == column else None for column in ("cpf", "cnpj")}
