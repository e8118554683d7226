"""URLs that were printed for other drivers work, and never with weaker TLS than they ask for."""

import os
import ssl
from pathlib import Path

import pytest
import trustme

from kiwisync.errors import DatabaseError, UsageError
from kiwisync.store.backends.postgresql.options import for_libpq
from kiwisync.store.database import Database
from kiwisync.store.urls import parse_url
from tests.support import postgres


@pytest.fixture(autouse=True)
def _without_tls_variables(monkeypatch):
    for name in ("SSL_CERT_FILE", "SSL_CERT_DIR", "PGSSLMODE", "PGSSLROOTCERT"):
        monkeypatch.delenv(name, raising=False)


def options(query):
    return dict(for_libpq(parse_url(f"postgresql://u:p@127.0.0.1/d?{query}")).query)


def is_encrypted(url):
    with Database(url) as database, database.read() as connection:
        return connection.exec_driver_sql("SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()").scalar()


def test_another_drivers_option_is_ignored_with_one_remark(hosted, cli):
    hosted.url += "?uselibpqcompat=true&statement_cache_size=0&plugin=none"
    result = cli(hosted, "migrate")
    assert result.code == 0
    assert result.err.count("uselibpqcompat") == 1


def test_a_poolers_usual_hints_get_no_remark(caplog):
    assert options("pgbouncer=true&supa=base-pooler.x&connect_timeout=30") == {"connect_timeout": "30"}
    assert caplog.messages == []


@pytest.mark.parametrize(
    ("query", "mode"),
    [
        ("ssl=true", "require"),
        ("sslMode=REQUIRE", "require"),
        ("sslmode=no-verify", "require"),
        ("ssl=verify-full", "verify-full"),
        ("sslmode=verify-full&ssl=true", "verify-full"),
        ("sslmode=verify-full&ssl=false", "verify-full"),
        ("sslmode=require&sslmode=disable", "require"),
        ("sslmode=require&sslaccept=strict", "verify-full"),
        ("sslmode=require&sslaccept=accept_invalid_certs", "require"),
        ("sslmode=require&sslrootcert=system", "verify-full"),
        ("sslmode=disable", "disable"),
    ],
)
def test_the_strictest_request_for_tls_wins(query, mode):
    assert options(query)["sslmode"] == mode


def test_another_drivers_word_does_not_lower_what_the_environment_asks(monkeypatch):
    monkeypatch.setenv("PGSSLMODE", "verify-full")
    assert options("ssl=true")["sslmode"] == "verify-full"


@pytest.mark.parametrize(
    "query",
    [
        "sslmod=require",
        "slmode=hunter2",
        "mode=require",
        "sslmode=requir",
        "ssl=hunter2",
        "tls=true",
        "channelBinding=require",
        "rejectUnauthorized=true",
        "amp;sslmode=require",
        "pgbouncer=true?sslmode=require",
    ],
)
def test_an_unknown_option_that_may_concern_tls_is_refused(query):
    with pytest.raises(UsageError, match="unknown") as caught:
        options(query)
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize("query", ["ssl=true", "sslaccept=strict", "sslmode=no-verify", "sslrootcert=system"])
def test_a_server_without_tls_is_refused_when_tls_is_asked_for(query, server):
    with pytest.raises(DatabaseError, match="server does not support SSL"):
        is_encrypted(f"{server}?{query}")


@pytest.fixture(scope="module")
def secure():
    """Debian's server, because the bundled one has no TLS. Its certificate names 127.0.0.1 only."""
    authority = trustme.CA()
    with postgres.Server(Path("/usr/lib/postgresql/15")) as server:
        with postgres.connect(server.url) as owner:
            file = Path(owner.execute("SHOW data_directory").fetchone()[0], "server.pem")
            authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(file)
            file.chmod(0o600)
            os.chown(file, file.parent.stat().st_uid, -1)
            for setting in ("ssl = on", f"ssl_cert_file = '{file}'", f"ssl_key_file = '{file}'"):
                owner.execute(f"ALTER SYSTEM SET {setting}")
        server.stop()
        server.start()
        server.authority = authority
        yield server


@pytest.fixture
def trusted(secure, monkeypatch, tmp_path):
    """The same server, on a system whose file of authorities has the server's."""
    secure.authority.cert_pem.write_to_path(file := tmp_path / "authorities.pem")
    paths = ssl.get_default_verify_paths()._replace(cafile=str(file))
    monkeypatch.setattr(ssl, "get_default_verify_paths", lambda: paths)
    return secure


@pytest.mark.system
@pytest.mark.parametrize("query", ["sslrootcert=system", "sslmode=require&sslrootcert=system", "sslaccept=strict"])
class TestTheSystemsAuthorities:
    def test_are_found(self, trusted, query):
        assert is_encrypted(f"{trusted.url}?{query}")

    def test_may_be_named_by_a_variable(self, secure, query, monkeypatch, tmp_path):
        secure.authority.cert_pem.write_to_path(tmp_path / "own.pem")
        monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "own.pem"))
        assert is_encrypted(f"{secure.url}?{query}")

    def test_refuse_a_certificate_from_another_authority(self, secure, query):
        with pytest.raises(DatabaseError, match=r"certificate verify failed.*name its file"):
            is_encrypted(f"{secure.url}?{query}")

    def test_refuse_a_certificate_for_another_name(self, trusted, query):
        with pytest.raises(DatabaseError, match="does not match host name"):
            is_encrypted(f"{postgres.changed(trusted.url, host='localhost')}?hostaddr=127.0.0.1&{query}")
