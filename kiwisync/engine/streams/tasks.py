"""What `sync`, `verify` and `check` do with a stream, and what happens when the key may not read it."""

from collections.abc import Callable, Iterable, Mapping

from kiwisync.engine import reporting
from kiwisync.engine.run import Run
from kiwisync.engine.streams import batches, catalogue, verify
from kiwisync.engine.streams.options import Options
from kiwisync.engine.streams.stored import StoredData
from kiwisync.errors import ScopeError
from kiwisync.http.client import Client
from kiwisync.model.problems import WHOLE_LIST, Problem, ProblemKey
from kiwisync.platforms.streams import Stream
from kiwisync.store.state import positions, problems, run_log


def sync_stream(run: Run, client: Client, options: Options) -> None:
    if run.stream == "products":
        catalogue.sync_catalogue(run, client, options)
    else:
        _run_if_permitted(batches.sync, run, client, options)


def verify_stream(run: Run, client: Client, options: Options) -> None:
    """Compare the API with the tables in a dry run, and collect the differences in the run's preview."""
    if run.stream == "products":
        catalogue.sync_catalogue(run, client, Options(allow_mass_delete=True))
    else:
        _run_if_permitted(verify.compare, run, client, options)


def probe_stream(run: Run, client: Client) -> Iterable[str]:
    """Make a few requests that need the stream's rights, and say how the API behaved."""
    if run.stream == "products":
        return catalogue.probe(run, client)
    stream = run.platform.stream(run.stream)
    reading = batches.new_reading(run, client, StoredData(run, stream.table, hides_state=stream.probe is None))
    if stream.probe:
        return stream.probe(reading)
    next(iter(stream.sync(reading)), None)
    return ()


def has_synced(stream: Stream, state: Mapping[str, str]) -> bool:
    return stream.has_synced(state) if stream.has_synced else any(name.startswith(f"{stream.name}:") for name in state)


def _run_if_permitted(task: Callable[[Run, Client, Options], None], run: Run, client: Client, options: Options) -> None:
    """Skip a stream that the key could never read. If it has lost that right, the stored rows go stale, so say that."""
    try:
        task(run, client, options)
    except ScopeError as error:
        if options.is_required:
            raise
        stream = run.platform.stream(run.stream)
        if stream.scope:
            _report_lost_scope(run, error)
            return
        with run.job.database.read() as connection:
            if has_synced(stream, positions.load(connection, run.name)):
                advice = f"To leave {stream.name} out, choose another stream with --only."
                run.messages.give_up(f"The stored {stream.name} are going stale. {error} {advice}")
                return
            run.messages.outcome = "skipped"
            if run_log.last_outcome(connection, run.name, run.stream, run.id) != "skipped":
                run.messages.say(str(error))


def _report_lost_scope(run: Run, error: ScopeError) -> None:
    """An optional stream that has lost its scope is a problem until someone dismisses it. Then it is left out."""
    message = f"The stored {run.stream} are going stale. {error} To do without them, dismiss this problem."
    problem = Problem(run.stream, WHOLE_LIST, "scope_lost", message)
    with run.transaction() as connection:
        is_open = ProblemKey(run.stream, WHOLE_LIST, problem.kind) in problems.open_ones(connection, run.name)
        is_dismissed = not is_open and positions.scope_of(positions.load(connection, run.name), run.stream) == "lost"
        if not run.job.dry_run:
            positions.save(connection, run.name, positions.scope_entry(run.stream, None if is_dismissed else "lost"))
        if is_dismissed:
            run.messages.outcome = "skipped"
        else:
            run.messages.give_up(message)
            reporting.report(run, connection, [problem])
