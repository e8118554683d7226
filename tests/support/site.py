"""One user's installation: a database, simulated accounts, and the ways to run kiwisync on them."""

import contextlib
import json
import os
import subprocess
import sys
import threading
import time
from datetime import timedelta
from pathlib import Path

import httpx

from kiwisync.clock import Clock, Halt
from kiwisync.commands import backfill, imports, replay, sync
from kiwisync.engine.job import Runtime
from kiwisync.platforms import PLATFORMS
from kiwisync.settings.model import Account, Settings
from kiwisync.simulator import orders
from kiwisync.store.database import Database
from kiwisync.store.schema import metadata
from tests.support import forked
from tests.support.postgres import free_port

PREFIXES = ("KIWISYNC_", *(f"{name.upper()}_" for name in PLATFORMS))
DATA_TABLES = [name for name, table in metadata.tables.items() if table.info.get("data")]
COMMANDS = {
    command.__name__: command
    for command in (sync.sync, backfill.backfill_products, backfill.backfill_sales, imports.import_files, replay.replay)
}
TOKEN = "webhook-secret-1"


class FastClock(Clock):
    """Sleeping moves it forward at once."""

    def __init__(self):
        self.offset, self.sleeps, self._lock = 0.0, [], threading.Lock()

    def now(self):
        return super().now() + timedelta(seconds=self.offset)

    def monotonic(self):
        return super().monotonic() + self.offset

    def sleep(self, seconds, halt):
        halt.check()
        self.sleeps.append(seconds)
        self.advance(seconds=seconds)

    def advance(self, **span):
        with self._lock:
            self.offset += timedelta(**span).total_seconds()


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return result


class Site:
    def __init__(self, url, simulator, folder, forks=False):
        self.url, self.simulator, self.clock, self.folder = url, simulator, simulator.clock, Path(folder)
        self.is_sqlite = url.startswith("sqlite")
        self.upstreams, self.options, self.general = {}, {}, {}
        self.halt, self.python = Halt(), sys.executable
        self._stack = contextlib.ExitStack()
        self._database, self._forks = None, forks and forked.IS_AVAILABLE

    def close(self):
        self._stack.close()

    def add(self, kind, products=3, name=None, **options):
        name = name or kind.platform
        upstream = self.upstreams[name] = self.simulator.add(kind, seed=len(self.upstreams) + 1)
        self.options[name] = options
        upstream.add_products(products)
        return upstream

    @property
    def settings(self):
        accounts = [Account(name, it.platform, it.options | self.options[name]) for name, it in self.upstreams.items()]
        return Settings(self.url, accounts=tuple(accounts), **self.general)

    def run(self, command, *arguments, **options):
        self.halt = Halt()
        return COMMANDS[command](self.settings, Runtime(self.clock, self.halt), *arguments, **options)

    def sync(self, **options):
        return self.run("sync", **options)

    def sync_until(self, upstream, requests, command="sync", **options):
        """Ask the run to stop once it has made this many requests."""
        limit, before = len(upstream.requests) + requests, upstream.intercept
        upstream.intercept = lambda request: self.halt.set() if len(upstream.requests) >= limit else before(request)
        try:
            return self.run(command, **options)
        finally:
            upstream.intercept = before

    def load(self, *payloads, **options):
        file = self.folder / "saved.jsonl"
        file.write_text("\n".join(map(json.dumps, payloads)))
        return self.run("import_files", [file], **options)

    @property
    def database(self):
        if self._database is None:
            self._database = self._stack.enter_context(Database(self.url, self.general.get("schema")))
        return self._database

    def dicts(self, sql):
        with self.database.read() as connection:
            return [dict(row) for row in connection.exec_driver_sql(sql.replace("%", self._percent)).mappings()]

    def rows(self, sql):
        with self.database.read() as connection:
            return [tuple(row) for row in connection.exec_driver_sql(sql.replace("%", self._percent))]

    def column(self, sql):
        return [row[0] for row in self.rows(sql)]

    def one(self, sql):
        (row,) = self.rows(sql)
        return row[0] if len(row) == 1 else row

    def count(self, table, where="1 = 1"):
        return self.one(f"SELECT count(*) FROM {table} WHERE {where}")

    def execute(self, sql):
        with self.database.write() as connection:
            connection.exec_driver_sql(sql.replace("%", self._percent))

    @property
    def _percent(self):
        return "%" if self.is_sqlite else "%%"

    def open_problems(self):
        return self.column("SELECT kind FROM sync_problems WHERE resolved_at IS NULL ORDER BY kind")

    def snapshot(self, tables=(*DATA_TABLES, "sync_changes"), audit=True):
        def line(row):
            return repr(
                {key: value for key, value in row.items() if audit or key not in ("first_seen_at", "changed_at")}
            )

        return {table: sorted(map(line, self.dicts(f"SELECT * FROM {table}"))) for table in tables}

    def everything(self):
        """All that the database holds, as one lower-case text."""
        text = repr(self.snapshot(metadata.tables))
        files = Path(self.database.path).parent.glob(f"{self.database.path.name}*") if self.is_sqlite else []
        # Read by another process: closing a SQLite file here would drop this one's locks on it.
        dump = "import sys; [sys.stdout.buffer.write(open(name, 'rb').read()) for name in sys.argv[1:]]"
        raw = subprocess.check_output([sys.executable, "-S", "-c", dump, *filter(Path.is_file, files)])
        return (text + raw.decode(errors="ignore")).lower()

    def environment(self):
        """For the command line: accounts named after their platform are set by variables, others in TOML."""
        variables, toml = {"KIWISYNC_DATABASE_URL": self.url}, []
        variables |= {f"KIWISYNC_{key.upper()}": str(value) for key, value in self.general.items()}
        for account in self.settings.accounts:
            if account.name == account.platform:
                variables |= {f"{account.name}_{key}".upper(): value for key, value in account.options.items()}
            else:
                values = {"platform": account.platform, **account.options}
                toml += [f"[accounts.{account.name}]", *(f'{key} = "{value}"' for key, value in values.items())]
        if toml:
            (self.folder / "kiwisync.toml").write_text("\n".join(toml))
        return variables

    def spawn(self, *arguments, prelude="", patch="", variables=None, **options):
        """Starts a real process, which is killed when the site closes.

        Both `prelude` and `patch` are code that runs before the command. A prelude runs before anything is imported,
        so it needs a new interpreter, which costs a second. Any other process is forked, if its streams allow it.
        """
        inherited = {name: value for name, value in os.environ.items() if not name.startswith(PREFIXES)}
        env = inherited | (self.environment() if variables is None else variables)
        code, words = f"{prelude}\n{patch}\nfrom kiwisync.cli import main; main()", list(map(str, arguments))
        if self._forks and not prelude and forked.can_take(options) and self.python == sys.executable:
            process = forked.ForkedProcess(code, words, env, self.folder, **options)
        else:
            streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, **options}
            process = subprocess.Popen([self.python, "-c", code, *words], **streams, env=env, cwd=self.folder)
        self._stack.enter_context(process)
        self._stack.callback(process.kill)
        return process

    def serve(self, port=None, prelude="", command="serve", patch=""):
        port, log = port or free_port(), self._stack.enter_context((self.folder / "serve.log").open("a"))
        client = self._stack.enter_context(
            httpx.Client(base_url=f"http://127.0.0.1:{port}", trust_env=False, verify=False, timeout=20)
        )
        process = self.spawn(command, "--port", port, stdout=log, prelude=prelude, patch=patch)
        receiver = Receiver(process, client, port)
        wait_until(lambda: receiver.process.poll() is not None or receiver.health() == 200)
        return receiver


class Receiver:
    def __init__(self, process, client, port):
        self.process, self.client, self.port = process, client, port

    def health(self):
        with contextlib.suppress(httpx.TransportError):
            return self.client.get("/healthz").status_code

    def post(self, payload, token=TOKEN, account="kiwify"):
        body = payload if isinstance(payload, bytes) else json.dumps(payload).encode()
        query = {"signature": orders.signature(token, body)}
        return self.client.post(f"/webhooks/{account}", params=query, content=body).status_code
