"""This package sends HTTP requests within a quota and retries them. It knows nothing of any platform or of SQL."""
