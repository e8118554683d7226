"""Webhook deliveries are stored as they arrive, and turned into rows afterwards."""
