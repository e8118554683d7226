"""The sales stream.

plan      decides what to ask, and does no I/O
source    answers a query from the API
driver    runs plans side by side, and writes what they read in batches
stream    `sync`: a plan for every 90-day window
latest    `run`: a quick look at the newest sales
backfill  `backfill` and `verify`: a scan of a period
totals    `verify`: the platform's own totals beside ours
probe     `check`: how the live API sorts, filters and counts
"""
