"""This back end is for PostgreSQL, and assumes that the server may be far away and behind a connection pooler."""
