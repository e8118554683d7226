"""Each package here holds one vendor's requests, streams and mappers, and no SQL. PLATFORMS registers them."""

from functools import reduce
from operator import or_

from kiwisync.mapping.personal import PersonalFields
from kiwisync.platforms.base import Platform
from kiwisync.platforms.chargefy import CHARGEFY
from kiwisync.platforms.kiwify import KIWIFY
from kiwisync.platforms.recurrente import RECURRENTE
from kiwisync.platforms.selectwin import SELECTWIN

PLATFORMS: dict[str, Platform] = {platform.name: platform for platform in (KIWIFY, CHARGEFY, RECURRENTE, SELECTWIN)}

UNRECOGNISED = "unknown"
"""This is the kind of a document that the account's platform does not recognise."""


def personal_fields(platform: Platform | None, kind: str | None) -> PersonalFields:
    """Return the keys under which a document of this kind holds personal data.

    They are those of the account's platform. An unrecognised document may be any platform's, so it gets those of all.
    """
    if platform and kind != UNRECOGNISED:
        return platform.personal_fields
    return reduce(or_, (each.personal_fields for each in PLATFORMS.values()))
