"""These rules compute subscriptions and their monthly recurring revenue (MRR). None does I/O or reads a clock.

Webhooks get lost and begin only when the receiver does, while the sales API has every charge. So charges say who pays,
and events add what charges cannot: ids, trials, plan changes and cancellations.

facts        defines the inputs: charges, and subscriptions as webhooks and exports describe them
statuses     lists the subscription statuses that are recognised
periods      defines billing periods, and converts a price to a monthly value
plans        gives a plan's period, price and joining fee as of any day
charges      completes a subscription's charges from its events
exports      infers cancellations and payments from the subscriptions export
timeline     computes the states that one subscription went through
subscription holds all that is known about one subscription
listings     computes the timeline of a subscription that an API lists
placing      finds the subscription of a charge that no webhook links to one
subscribers  groups the inputs by subscriber, and computes their timelines
access       tells what access a subscription gives its buyer
movements    computes how a subscriber's MRR moves from month to month
"""
