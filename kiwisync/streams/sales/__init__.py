"""The sales stream.

feed      asks for pages, and learns how the API sorts and filters
scan      reads every sale of a period, resumably, and proves that it did
changes   reads only what changed, from the newest end of the sort order
stream    keeps every 90-day window loaded, current and counted
backfill  re-reads a period on request
"""
