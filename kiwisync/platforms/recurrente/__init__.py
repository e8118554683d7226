"""Recurrente."""
