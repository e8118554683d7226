"""What a stream gives the commands."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from datetime import timedelta

from kiwisync.engine.run import Run
from kiwisync.http.client import Client


@dataclass(frozen=True)
class Options:
    """A command's flags. Each stream reads those that concern it."""

    is_required: bool = False
    """Whether it was asked for by name, so that it may not be skipped."""
    max_age: timedelta | None = None
    allow_mass_delete: bool = False
    full: bool = False


@dataclass(frozen=True)
class Stream:
    name: str
    sync: Callable[[Run, Client, Options], None]
    verify: Callable[[Run, Client, Options], None]
    """In a dry run, find what differs."""
    probe: Callable[[Run, Client], Iterator[str]]
    """For `check`: a few requests, and what they show of the API."""
    has_synced: Callable[[Mapping[str, str]], bool] | None = None
    """Given the stored positions. With this, a key that never had the scope only skips the stream."""
    unfinished: Callable[[Mapping[str, str]], str | None] = lambda positions: None
    """For `status`: what is left to load."""
