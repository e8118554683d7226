"""These are Kiwify's optional streams, which need extra scopes on the key. Each module fetches and maps one."""

from kiwisync.platforms.collections import Collection
from kiwisync.platforms.kiwify.lists import affiliates, balances, installments, participants, payouts

COLLECTIONS: tuple[Collection, ...] = tuple(
    module.COLLECTION for module in (affiliates, payouts, balances, participants, installments)
)
