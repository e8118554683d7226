"""Chargefy."""
