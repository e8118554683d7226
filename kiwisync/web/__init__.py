"""What is served over HTTP, and the report."""
