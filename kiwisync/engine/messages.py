"""What a run has to tell the user, beside its counts."""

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
        if message not in self.lines and len(self.lines) <= MAX_MESSAGES:
            last = len(self.lines) == MAX_MESSAGES
            self.lines.append("There is more: see `kiwisync status` and sync_problems." if last else message)

    def flag(self, message: str) -> None:
        """Finish, but with exit code 3."""
        self.outcome = "attention"
        self.say(message)

    def give_up(self, message: str) -> None:
        """Like `flag`, for a run that read nothing: the log calls it failed, so that its data does not look fresh."""
        self.lines.insert(0, message)  # `status` gives a failed run's first message as the reason
        self.outcome, self.gave_up = "attention", True


@dataclass
class Preview:
    """What a dry run would write."""

    messages: RunMessages
    changes: list[Change] = field(default_factory=list)
    compared: set[tuple[str, str]] = field(default_factory=set)
    """The tables and ids of the records seen so far."""
    overruled: list[Overruled] = field(default_factory=list)
    """The reads whose status loses to another source's."""

    def add(self, change: Change) -> None:
        if len(self.changes) >= _MAX_CHANGES:
            self.messages.say(f"Only the first {_MAX_CHANGES:,} differences are listed; the counts are complete.")
        elif change.field and metadata.tables[change.table].c[change.field].info.get("personal"):
            self.changes.append(replace(change, old="(personal)", new="(personal)"))
        else:
            self.changes.append(change)
