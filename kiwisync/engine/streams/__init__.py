"""The ways in which records come in: each decides what to read next, and hands it to the pipeline."""
