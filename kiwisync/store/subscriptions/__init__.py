"""These modules read the inputs of `metrics.subscriptions` from the database, and store its results.

queue    lists the changed records whose subscriptions must be recomputed
inputs   reads all charges, events and export rows of the subscribers concerned
listings keeps each version of the subscriptions that an API lists
plans    keeps the billing period and price of each plan
results  writes the tables that the subscription views read
"""
