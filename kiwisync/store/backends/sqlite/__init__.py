"""This back end is for SQLite, which is one file with a folder of lock files beside it."""
