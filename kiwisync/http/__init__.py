"""Fetch: paced, retried HTTP. It knows no vendor and no SQL."""
