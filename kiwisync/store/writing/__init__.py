"""The one writer: it merges a record's payloads, compares the result with the tables, and writes the difference."""
