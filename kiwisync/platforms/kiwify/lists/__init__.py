"""The streams that a key gets only with further scopes. Each module has the requests and the mapper of one."""

from kiwisync.platforms.collections import Collection
from kiwisync.platforms.kiwify.lists import affiliates, balances, installments, participants, payouts

COLLECTIONS: tuple[Collection, ...] = tuple(
    module.COLLECTION for module in (affiliates, payouts, balances, participants, installments)
)
