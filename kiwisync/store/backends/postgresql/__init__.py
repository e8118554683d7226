"""PostgreSQL, which may be far away and behind a pooler."""
