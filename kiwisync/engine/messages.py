"""Collect a run's messages to the user, and the changes that a dry run would make."""

from dataclasses import dataclass, field, replace

from kiwisync.store.schema import metadata
from kiwisync.store.writing.writer import Overruled
from kiwisync.summary import Change, Outcome

MAX_MESSAGES = 20
_MAX_CHANGES = 50_000


@dataclass
class RunMessages:
    outcome: Outcome = "ok"
    lines: list[str] = field(default_factory=list)
    gave_up: bool = False

    def say(self, message: str) -> None:
        """Add a message, unless it is a repeat or there are already too many."""
        if message not in self.lines and len(self.lines) <= MAX_MESSAGES:
            last = len(self.lines) == MAX_MESSAGES
            notice = "More messages were left out. See `kiwisync status` and sync_problems."
            self.lines.append(notice if last else message)

    def flag(self, message: str) -> None:
        """Add a message that needs attention. The run goes on, and the command exits with code 3."""
        self.outcome = "attention"
        self.say(message)

    def give_up(self, message: str) -> None:
        """Flag a run that could read nothing. It is logged as failed, so that its data does not look fresh."""
        self.lines.insert(0, message)  # `status` gives a failed run's first message as the reason.
        self.outcome, self.gave_up = "attention", True


@dataclass
class Preview:
    """This collects the changes that a dry run would write, with personal values hidden."""

    messages: RunMessages
    changes: list[Change] = field(default_factory=list)
    compared: set[tuple[str, str]] = field(default_factory=set)
    """These are the table and id of each record compared so far."""
    overruled: list[Overruled] = field(default_factory=list)
    """These are the records whose status would not be written, because another source's status wins."""

    def add(self, change: Change) -> None:
        if len(self.changes) >= _MAX_CHANGES:
            self.messages.say(f"Only the first {_MAX_CHANGES:,} differences are listed; the counts are complete.")
        elif change.field and metadata.tables[change.table].c[change.field].info.get("personal"):
            self.changes.append(replace(change, old="(personal)", new="(personal)"))
        else:
            self.changes.append(change)
