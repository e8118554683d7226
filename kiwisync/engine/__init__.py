"""The engine runs any platform's streams, deliveries and imports.

It locks the account, writes in transactions, counts what changed, and records each run in sync_runs.
"""
