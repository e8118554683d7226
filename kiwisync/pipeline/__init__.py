"""The pipeline joins platforms and store: what to read next, checkpoints, deletions and the run log."""
