"""This package decides what to ask about an account's sales. Nothing here fetches, queries or reads a clock.

A plan is a generator: it yields a question, such as a page to fetch or stored sales to count, and is sent the answer.
`sales_stream/driver.py` answers from the API and the database, and the tests answer from a model.

`questions` defines what a plan can ask, and `position` what is saved between runs. `counts` compares the API's number
of sales with ours. `scan` reads every sale of a period, and `changes` only those that changed. `window` combines them
into the sync of one window.
"""
