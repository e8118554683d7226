"""The contract between a platform's streams and the engine.

A stream reads one kind of record, such as sales. It is a generator that is given a `Reading` and yields batches. The
engine stores each batch together with its state before it asks for the next, so a run that is killed goes on from the
last state that was saved. A stream never writes to the database and knows no SQL.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence, Set
from dataclasses import dataclass, field
from datetime import date, datetime, tzinfo
from typing import Any, NamedTuple, Protocol

from kiwisync.http.client import Client
from kiwisync.model.problems import Problem, ProblemKey
from kiwisync.model.records import Document, Record, Rejected, Row

TimeRange = tuple[datetime, datetime]
Item = Document | Record | Rejected
"""An item is a payload, or what `Reading.map` made of one if the stream needed to look at the result."""


class CountQuery(NamedTuple):
    """This asks how many stored sales, created in each range, the API has confirmed."""

    ranges: Sequence[TimeRange]
    status: str | None = None
    except_ids: Collection[str] = ()


class Stored(Protocol):
    """These are the questions that a stream may ask about the account's stored data. Each costs a round trip."""

    def state(self) -> Mapping[str, str]:
        """Return the values that the account's batches have saved, by name. Only the first call costs a trip."""

    def ids_with_problems(self) -> Set[str]:
        """Return the ids of the records with an open problem. They come in the same trip as the state."""

    def rows(self, ids: Collection[str], *columns: str) -> dict[str, Row]:
        """Return these columns of the stream's live rows with these ids."""

    def column(self, name: str) -> dict[str, Any]:
        """Return one column of all the stream's live rows, by id."""

    def payloads(self) -> dict[str, Any]:
        """Return the latest stored payload of each of the stream's live rows, by id."""

    def count_sales(self, queries: Sequence[CountQuery]) -> list[list[tuple[TimeRange, int]]]:
        """Count sales in each range, which is first widened until no stored sale lies right on its edge."""

    def sale_quantiles(self, created: TimeRange, parts: int) -> list[datetime]:
        """Return the creation times that cut the confirmed sales of this range into equal parts."""

    def sale_creation_times(self, created: TimeRange, status: str | None = None) -> dict[str, datetime]:
        """Return the creation time of each confirmed sale in this range, or of those with this status, by id."""

    def subscriptions_of_sales(self) -> set[str]:
        """Return the ids of the subscriptions that the stored sales name."""


@dataclass(frozen=True)
class Reading:
    """This is all that a stream is given for one run."""

    client: Client
    stored: Stored
    now: datetime
    zone: tzinfo
    """This is the business time zone."""
    since: datetime
    """Records created before this are not wanted: it is the start of the account's history, or of a backfill."""
    until: datetime | None
    """A backfill may also have an end."""
    map: Callable[[Document], Sequence[Record | Rejected]]
    say: Callable[[str], None]
    """This adds a message to the run's summary."""
    flag: Callable[[str], None]
    """This adds a message too, and makes the command exit with 3."""
    progress: Callable[[int, int], None]
    """This takes the work done and the total, in any unit."""
    full: bool = False
    """With `verify --full`, the stream must read every record, and take no short cut."""
    dry_run: bool = False

    @property
    def today(self) -> date:
        """This is the day by the API's clock, once it has answered, because this machine's may be wrong."""
        return (self.client.session.server_time or self.now).astimezone(self.zone).date()

    def reached(self, moment: datetime) -> datetime:
        """Return the position to save after reading up to this time. A clock that is ahead must not skip records."""
        return min(moment, self.client.session.server_time or moment)


@dataclass(frozen=True)
class Batch:
    """The engine commits all of a batch in one transaction. Yield none before the API has accepted the credentials."""

    items: Sequence[Item] = ()
    state: Mapping[str, str | None] = field(default_factory=dict)
    """These are JSON texts to save, under names that begin with the stream's name and a colon. None deletes one."""
    complete_as_of: datetime | None = None
    """Once this batch is stored, so is every change from before this time. Subscriptions age only up to it."""
    gone: Collection[str] = ()
    """A complete listing has proved these ids gone. The engine marks them deleted, unless that is most of the table."""
    unlisted: Collection[str] = ()
    """The API no longer lists these ids. `verify` reports them, and nothing is deleted."""
    problems: Sequence[Problem] = ()
    resolves: Callable[[ProblemKey], bool] = lambda key: False
    """This says which of the stream's open problems are over."""


Reader = Callable[[Reading], Iterable[Batch]]


class Totals(NamedTuple):
    """These are the number of sales and their net, as the platform itself states them."""

    sales: float | None
    net_cents: float | None


@dataclass(frozen=True)
class Stream:
    """A stream needs only its first four fields. The others make it cheaper, or serve further commands."""

    name: str
    """This is the name for `--only`. The stream that fills the table `sales` is named `sales`."""
    table: str
    kinds: tuple[str, ...]
    """These are the kinds of document that it reads, each of which has a mapper in `Platform.mappers`."""
    sync: Reader
    """This reads what has changed since the saved state, and with no state everything from `Reading.since`."""

    backfill: Reader | None = None
    """This reads a period again. By default `sync` is run with no state, and its state is not saved.

    All that it yields is stored, so keeping to `Reading.since` and `Reading.until` is up to the stream.
    """
    verify: Reader | None = None
    """This yields whatever may differ from the tables. By default `sync` is run with no state."""
    fetch_one: Callable[[Reading, str], Iterable[Item]] | None = None
    """This reads one record by its id, for a webhook that only names what has changed. It may return nothing."""
    new_poller: Callable[[], Callable[[Reading], Iterable[Item]]] | None = None
    """This makes a function that `run` calls every ten seconds for the newest records. It may miss some."""
    probe: Callable[[Reading], Iterable[str]] | None = None
    """For `check`, this makes a few requests that need the stream's rights, and says how the API behaved.

    By default `sync` is run with no state, up to its first batch. The database may have no tables yet, so a stream
    that asks `Stored` for more than its state before that batch needs a probe of its own.
    """
    totals: Callable[[Client, TimeRange], Totals | None] | None = None
    """`verify` shows these beside our own."""
    unfinished: Callable[[Mapping[str, str]], str | None] = lambda state: None
    """For `status`, this says what is left to load."""
    has_synced: Callable[[Mapping[str, str]], bool] | None = None
    """This tells from the state whether the key could ever read the stream. By default any saved state says so."""

    scope: str | None = None
    """A stream with a scope is optional: it leaves no trace unless `Platform.scopes` has that, and runs hourly."""
    complete: Callable[[list[dict[str, Any]], date], list[dict[str, Any]]] | None = None
    """This adds what the payloads of one day lack, such as an id. `import` calls it for saved payloads too."""
    import_note: str | None = None
    """An import of the stream's payloads prints this."""

    def map_payloads(
        self, payloads: Sequence[Any], day: date, map_one: Callable[[Document], Sequence[Record | Rejected]]
    ) -> list[Record | Rejected]:
        """Complete and map payloads of the stream's first kind, which were read on `day`."""
        objects = [item for item in payloads if isinstance(item, dict)]
        others = [item for item in payloads if not isinstance(item, dict)]
        whole = [*(self.complete(objects, day) if self.complete else objects), *others]
        return [result for payload in whole for result in map_one(Document(self.kinds[0], payload))]
