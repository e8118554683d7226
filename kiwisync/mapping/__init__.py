"""Map: pure functions from a payload to rows. The vendors' own tables of fields are in `platforms`."""
