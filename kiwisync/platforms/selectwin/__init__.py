"""Selectwin."""
