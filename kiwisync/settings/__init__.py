"""This package defines the settings, and reads them from the environment, `.env` and kiwisync.toml."""
