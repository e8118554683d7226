"""Whole processes against the simulator and a throwaway PostgreSQL, all on loopback."""
