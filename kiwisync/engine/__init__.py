"""One run: its lock, its transactions, its tally and its row in the log."""
