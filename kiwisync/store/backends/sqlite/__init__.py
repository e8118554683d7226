"""SQLite: one file, and lock files beside it."""
