"""Fuzz the parsers of exports, payloads, dates and amounts. Any input must give a result or a clear refusal.

Each target is a module with `seeds()`, `check(data)`, which raises on a fault, and `WORDS` for the fuzzer to insert. It
may also have `mutate(data, random, mutate_bytes)`, which changes an input in ways that keep its structure.
"""

TARGETS = ("exports", "payloads", "dates", "amounts")
