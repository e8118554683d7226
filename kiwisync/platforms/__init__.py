"""The vendors: each one's requests, paging and quirks, and its mappers. None of them knows SQL."""

from functools import reduce
from operator import or_

from kiwisync.platforms.base import Platform
from kiwisync.platforms.chargefy.catalogue import CHARGEFY
from kiwisync.platforms.kiwify import KIWIFY
from kiwisync.platforms.recurrente.catalogue import RECURRENTE
from kiwisync.platforms.selectwin.catalogue import SELECTWIN

PLATFORMS: dict[str, Platform] = {platform.name: platform for platform in (KIWIFY, CHARGEFY, RECURRENTE, SELECTWIN)}

PERSONAL_FIELDS = reduce(or_, (platform.personal_fields for platform in PLATFORMS.values()))
"""Those of all platforms, because an imported payload that nobody recognises is set aside in any account."""
