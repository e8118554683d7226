"""Kiwify's sales stream.

Kiwify lists at most 90 days and 10,000 sales per query, and its pages shift when a sale changes. So the history is cut
into windows of creation time, and each window is checked against the API's own count.

`plan/` decides what to ask about a window, and does no I/O. `source` fetches a page. `driver` runs the plans side by
side and gathers their sales into batches. `stream` is the sync, `backfill` reads a period again or verifies it,
`latest` polls for the newest sales, and `probe` finds out for `check` how the live API sorts, filters and counts.
"""
