"""Read the fields that all of Kiwify's exports have, and repair what a spreadsheet did to a buyer's numbers."""

import re
from datetime import datetime
from typing import Any
from urllib.parse import unquote

from kiwisync.mapping import accents, personal, values
from kiwisync.mapping.fields import Field, text
from kiwisync.mapping.sheets import OTHER_COLUMNS
from kiwisync.model.records import Row
from kiwisync.platforms.kiwify.deliveries import BRASILIA

EMAIL = r"[^@]+@.+"
WORD = r"[a-z_]+"


def local(path: str, vital: bool = False) -> Field:
    return Field(path, lambda value: values.instant(value, BRASILIA), vital=vital)


def prose(path: str) -> Field:
    """Read a text, and repair accents that were decoded wrongly. A replay thus repairs stored payloads too."""
    as_text = text(path).convert
    return Field(path, lambda value: as_text(accents.repaired(value) if isinstance(value, str) else value))


def cents(path: str) -> Field:
    def convert(value: Any) -> int:
        if type(value) is not int:
            raise ValueError("is not an amount")
        return values.whole(value)

    return Field(path, convert, vital=True)


def possibly_damaged(*rows: Row) -> list[str]:
    """Return the columns whose seconds, leading zeros or last digits a spreadsheet may have dropped.

    They become part of the record's source name, so that a damaged payload never replaces an intact one.
    """
    return sorted(column for row in rows for column, value in row.items() if _may_be_damaged(column, value))


def _may_be_damaged(column: str, value: Any) -> bool:
    if isinstance(value, datetime):
        return column in ("created_at", "updated_at") and not value.second
    if not (isinstance(value, str) and value.isdigit()):
        return False
    return not value[15:].strip("0") if len(value) > 15 else not value.startswith("0")


def finish_customer(payload: dict[str, Any]) -> None:
    """Complete a row's buyer in place: find a missing e-mail, and restore the document, phone and postcode."""
    customer = payload.get("customer", {})
    if "email" not in customer:
        # The column may have been renamed or removed, but `forget` needs the address to find the buyer.
        elsewhere = [*payload.get(OTHER_COLUMNS, {}).values(), unquote(customer.get("link", ""))]
        if len(addresses := personal.addresses_in(" ".join(elsewhere))) == 1:
            customer = payload["customer"] = customer | {"email": addresses.pop()}
    dials_abroad = re.match(r"\+(?!55)", customer.get("phone", ""))
    is_brazilian = customer.get("country", "" if dials_abroad else "BR").upper() in ("BR", "BRASIL", "BRAZIL")
    if document := customer.pop("document", None):
        document = with_leading_zeros(document) if is_brazilian else document
        customer["cnpj" if len(re.sub(r"\W", "", document)) == 14 else "cpf"] = document
    if re.fullmatch(r"55\d{10,11}", customer.get("phone", "")):
        customer["phone"] = f"+{customer['phone']}"
    if is_brazilian and customer.get("zipcode", "").isdigit():
        customer["zipcode"] = customer["zipcode"].zfill(8)


def with_leading_zeros(document: str) -> str:
    """Pad a tax number to the 11 digits of a CPF or the 14 of a CNPJ.

    A number that could be either is taken as a CPF, unless its check digits are valid only for a CNPJ.
    """
    if not (document.isascii() and document.isdigit()) or document.startswith("0"):
        return document
    cpf, cnpj = document.zfill(11), document.zfill(14)
    return (
        cnpj
        if len(document) > 11 or (_has_valid_check_digits(cnpj, 8) and not _has_valid_check_digits(cpf, 10))
        else cpf
    )


def _has_valid_check_digits(digits: str, cycle: int) -> bool:
    def check(body: str) -> int:
        return sum(int(digit) * (place % cycle + 2) for place, digit in enumerate(reversed(body))) * 10 % 11 % 10

    return check(digits[:-1]) == int(digits[-1]) and check(digits[:-2]) == int(digits[-2])
