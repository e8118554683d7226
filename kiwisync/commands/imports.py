"""The `import` command loads saved payloads and dashboard exports."""

from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from kiwisync.commands.remap import with_remap
from kiwisync.engine.imports import payloads
from kiwisync.engine.imports.exports import Sheet
from kiwisync.engine.job import Runtime, open_job
from kiwisync.engine.runner import run_offline
from kiwisync.errors import UsageError
from kiwisync.settings.model import Settings
from kiwisync.summary import Summary


def import_files(
    settings: Settings,
    runtime: Runtime,
    paths: Sequence[str | Path],
    *,
    platform: str | None = None,
    account: str | None = None,
) -> Summary:
    named = payloads.named_account(settings, account, platform)
    with ExitStack() as stack:
        by_platform: dict[str, list[payloads.Source | Sheet]] = {}
        with runtime.halt.interruptible():
            for path in paths:
                expected = named.platform if named else platform
                for found, source in payloads.open_file(path, expected, stack, runtime.clock.now()):
                    by_platform.setdefault(found, []).append(source)
        if account and len(by_platform) > 1:
            raise UsageError("The files are of several platforms, and --account names one. Import them separately.")
        work = [
            (named or payloads.default_account(settings, account, found), partial(payloads.import_sources, sources=own))
            for found, own in by_platform.items()
        ]
        job = stack.enter_context(open_job("import", settings, runtime))
        return with_remap(job, partial(run_offline, stream="files", work=work))
