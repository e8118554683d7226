"""Keep several requests in flight, and hand their results to one writer in batches."""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import closing
from itertools import islice
from typing import TypeVar

from kiwisync.clock import Stopped
from kiwisync.http.client import Client

Item = TypeVar("Item")
Result = TypeVar("Result")

_GATHER_SECONDS = 0.3


def fetch_all(
    client: Client, fetch: Callable[[Item], Result], items: Iterable[Item], batch: int
) -> closing[Generator[list[tuple[Item, Result]], None, None]]:
    """Call `fetch` on the items in parallel, and yield batches of (item, result) as they finish.

    Items start in order, and the next batch is fetched while the caller writes this one. After an error or a stop, the
    finished results are still yielded, and then the error is raised.
    """
    return closing(_batches(client, fetch, iter(items), batch))


def _batches(
    client: Client, fetch: Callable[[Item], Result], items: Iterable[Item], batch: int
) -> Generator[list[tuple[Item, Result]], None, None]:
    ahead = max(batch, client.session.width)
    pending: dict[Future[Result], Item] = {}
    errors: deque[BaseException] = deque()
    pool = ThreadPoolExecutor(client.session.width)

    def guarded(item: Item) -> Result:
        try:
            return fetch(item)
        except BaseException:
            # The halt is set in the worker, so that it cannot start on the next item first.
            client.halt.set()
            raise

    def top_up() -> None:
        if not errors:
            pending.update((pool.submit(guarded, item), item) for item in islice(items, ahead - len(pending)))

    try:
        top_up()
        while pending:
            wait(pending, return_when=FIRST_COMPLETED)
            wait(islice(pending, batch), timeout=_GATHER_SECONDS)
            results = []
            for future in [future for future in pending if future.done()][:batch]:
                item = pending.pop(future)
                if (error := future.exception()) is None:
                    results.append((item, future.result()))
                else:
                    (errors.append if isinstance(error, Stopped) else errors.appendleft)(error)
            top_up()
            if results:
                yield results
        if errors:
            raise errors[0]
    except GeneratorExit:
        if pending:  # the caller failed, so nothing more is worth waiting for
            client.halt.set()
        raise
    finally:
        pool.shutdown(cancel_futures=True)
