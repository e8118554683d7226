"""What to ask about an account's sales. Nothing here fetches, queries or reads a clock.

A plan is a generator: it yields a question, and is sent the answer. `sales/driver.py` answers from the API and the
database; the tests answer from a model.

questions  what a plan can ask, and what a page proves
position   what is remembered between runs
counts     compare the API's number of sales with ours
scan       read every sale of a period, and prove it
changes    read only what changed
window     all that one run does about one window
"""
