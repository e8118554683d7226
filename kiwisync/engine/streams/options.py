"""The flags of `sync` and `verify` that concern a stream."""

from dataclasses import dataclass
from datetime import timedelta


@dataclass(frozen=True)
class Options:
    is_required: bool = False
    """A stream that was asked for by name fails, and is not skipped, if the key may not read it."""
    max_age: timedelta | None = None
    allow_mass_delete: bool = False
    full: bool = False
