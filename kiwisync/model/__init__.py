"""The records and words that all layers share."""
