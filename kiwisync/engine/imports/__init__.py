"""Load the files that users bring: saved payloads, and exports from a dashboard."""
