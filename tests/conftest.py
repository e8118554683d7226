import contextlib
import functools
import gc
import json
import logging
import os
import shutil
import signal
import tempfile
from pathlib import Path
from types import SimpleNamespace

import hypothesis
import pytest
import typer

from kiwisync.cli import app
from kiwisync.simulator import Simulator
from kiwisync.simulator.kiwify import Kiwify
from kiwisync.store.database import Database
from kiwisync.store.migrate import migrate
from tests.support import databases, postgres, seller
from tests.support.site import PREFIXES, FastClock, Site

hypothesis.settings.register_profile(
    "seeded",
    phases=[hypothesis.Phase.explicit, hypothesis.Phase.generate],
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("seeded")

_POSTGRESQL = pytest.StashKey()


def pytest_addoption(parser):
    parser.addoption("--docker", action="store_true", help="Take PostgreSQL from testcontainers.")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in filter(databases.is_repetition, items):
        item.add_marker("slow")


def pytest_collection_finish():
    # By default the collector would go through every imported module again and again.
    gc.freeze()
    gc.set_threshold(50_000, 10, 10)


@pytest.fixture(scope="session", autouse=True)
def _compile_each_statement_and_view_once():
    with pytest.MonkeyPatch.context() as patch:
        databases.share_compiled_statements(patch)
        databases.share_rendered_views(patch)
        yield


@pytest.fixture(scope="session", autouse=True)
def _sync_the_demos_seller_once(pytestconfig, tmp_path_factory):
    own = tmp_path_factory.getbasetemp()
    seller.COPIES = own.parent if hasattr(pytestconfig, "workerinput") else own


@pytest.fixture(autouse=True)
def _away_from_real_settings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in list(os.environ):
        if name.startswith(PREFIXES) and name != "KIWISYNC_TEST_DATABASE_URL":
            monkeypatch.delenv(name)


def _shared_postgresql(config):
    """Returns the URLs of the run's one server and of a migrated database on it. The first call starts the server."""
    if hasattr(config, "workerinput"):
        return config.workerinput["postgresql"]
    if _POSTGRESQL not in config.stash:
        stack = contextlib.ExitStack()
        config.add_cleanup(stack.close)
        server = stack.enter_context(postgres.any_server(docker=config.getoption("docker")))
        template = stack.enter_context(postgres.new_database(server))
        with Database(template) as database:
            migrate(database, quiet=True)
        config.stash[_POSTGRESQL] = {"server": server, "template": template}
    return config.stash[_POSTGRESQL]


def pytest_configure_node(node):
    node.workerinput["postgresql"] = _shared_postgresql(node.config)


@pytest.fixture(scope="session")
def server(pytestconfig):
    return _shared_postgresql(pytestconfig)["server"]


@pytest.fixture(scope="session")
def postgresql_template(pytestconfig):
    return _shared_postgresql(pytestconfig)["template"]


@pytest.fixture(scope="session")
def sqlite_template(tmp_path_factory):
    file = tmp_path_factory.mktemp("template") / "template.db"
    with Database(f"sqlite:///{file}") as database:
        migrate(database, quiet=True)
    return file


@pytest.fixture(params=databases.ENGINES)
def engine(request):
    return request.param


@pytest.fixture(scope="session")
def sites_folder(tmp_path_factory):
    """Sites are kept in memory if there is room, so that no commit waits for the disk. A module may override this."""
    with tempfile.TemporaryDirectory(prefix="kiwisync-", dir=postgres.memory() or tmp_path_factory.getbasetemp()) as it:
        yield Path(it)


@contextlib.contextmanager
def _open_site(request, engine, migrated=True):
    template = request.getfixturevalue(f"{engine}_template") if migrated else None
    with contextlib.ExitStack() as stack:
        parent = request.getfixturevalue("sites_folder")
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=parent, ignore_cleanup_errors=True)))
        if engine == "sqlite":
            url = f"sqlite:///{folder}/kiwisync.db"
            if template:
                shutil.copy(template, folder / "kiwisync.db")
        else:
            url = stack.enter_context(postgres.new_database(request.getfixturevalue("server"), template))
        simulator = stack.enter_context(Simulator(FastClock()))
        yield stack.enter_context(contextlib.closing(Site(url, simulator, folder, forks=True)))


@pytest.fixture
def new_site(request):
    return functools.partial(_open_site, request)


@pytest.fixture(scope="module")
def new_shared_site(request):
    """For a module's fixture, whose site several tests only read."""
    return functools.partial(_open_site, request)


@pytest.fixture
def site(new_site, engine):
    """A migrated database, once on each engine."""
    with new_site(engine) as made:
        yield made


@pytest.fixture
def empty_site(new_site, engine):
    with new_site(engine, migrated=False) as made:
        yield made


@pytest.fixture
def lite(new_site):
    """For behaviour in which the database plays no part."""
    with new_site("sqlite") as made:
        yield made


@pytest.fixture
def hosted(new_site):
    """For behaviour that only PostgreSQL has."""
    with new_site("postgresql") as made:
        yield made


@pytest.fixture
def kiwify(site):
    """Each quarter of history costs a sync a request. A test of older sales adds an account of its own."""
    return site.add(Kiwify, 5, sales_since="2025-01-01")


@pytest.fixture(scope="session")
def _command():
    return typer.main.get_command(app)


@pytest.fixture
def cli(monkeypatch, capsys, _command):
    """Run the command line in this process. Pass a site first to use its settings."""

    def run(*arguments):
        handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
        with monkeypatch.context() as patch:
            patch.setattr(logging.root, "handlers", [])
            if isinstance(arguments[0], Site):
                site, *arguments = arguments
                patch.chdir(site.folder)
                for name, value in site.environment().items():
                    patch.setenv(name, value)
            with pytest.raises(SystemExit) as ended:
                _command(list(map(str, arguments)), prog_name="kiwisync")
        for number, handler in handlers.items():
            signal.signal(number, handler)
        logging.root.setLevel(logging.WARNING)
        for name in ("kiwisync", "kiwisync.http"):
            logging.getLogger(name).setLevel(logging.NOTSET)
        out, err = capsys.readouterr()
        return SimpleNamespace(code=ended.value.code, out=out, err=err, json=lambda: json.loads(out))

    return run
