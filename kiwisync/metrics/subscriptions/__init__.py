"""These rules compute subscriptions and their monthly recurring revenue (MRR). None does I/O or reads a clock.

Webhooks get lost and begin only when the receiver does, while the sales API has every charge. So charges say who pays,
and events add what charges cannot: ids, trials, plan changes and cancellations.

facts        defines the inputs: charges, plans, and subscriptions as webhooks and exports describe them
statuses     lists the subscription statuses that are recognised
periods      defines billing periods, and converts a price to a monthly value
charges      completes a subscription's charges from its events
exports      infers cancellations and payments from the subscriptions export
timeline     computes the states that one subscription went through
subscribers  groups the inputs by subscriber, and computes how each one's MRR moves from month to month
"""
