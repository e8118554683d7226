"""Who subscribes, and for how much, worked out from charges and events. Nothing here does I/O or reads a clock.

Webhooks get lost and begin only when the receiver does, while the sales API has every charge. So charges say who pays,
and events add what charges cannot: ids, trials, plan changes and cancellations.

facts      what goes in
statuses   the statuses that are known
periods    billing periods, and a price as a monthly value
charges    a subscription's payments, from its sales and from what its events mention
exports    what a row of the subscriptions export adds
timeline   one subscription's life
members    which subscription a charge belongs to, and how a buyer's MRR moves from month to month
"""
