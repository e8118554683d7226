"""This package is `kiwisync run`, which receives webhooks and syncs every account until the process is stopped.

`periodic` repeats a task in a thread. `scheduler` defines one account's tasks: a frequent poll for the newest sales,
and a sync of each stream. `supervisor` starts them, holds the accounts' locks, records the heartbeat and pings the
monitor. `server` starts all this beside the webhook receiver.
"""
