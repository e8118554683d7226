"""The inputs and results of the subscriptions' timelines.

queue    what must be worked out again, and up to when time counts
inputs   all charges and events of some members
plans    the period and price of each plan
results  what the views read
"""
