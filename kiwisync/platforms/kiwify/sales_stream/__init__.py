"""This package is Kiwify's sales stream.

Kiwify lists at most 90 days and 10,000 sales per query, and its pages shift when a sale changes. So the history is cut
into windows of creation time. Each window has a watermark, the time before which all its changes are stored, and its
number of stored sales is checked against the API's count.

`plan/` decides what to ask about a window, and does no I/O. `fetcher` fetches a page. `driver` runs the plans side by
side and gathers their sales into batches. `stream` is the sync, `backfill` reads a period again or verifies it,
`latest` polls for the newest sales, and `probe` finds out for `check` how the live API sorts, filters and counts.
"""
