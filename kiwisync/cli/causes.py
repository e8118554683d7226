"""This module sorts the errors that `init` meets into kinds, and has a sentence to translate for each kind."""

import re

from kiwisync.errors import CredentialsError, DatabaseError, KiwisyncError, PlatformError, ScopeError, UsageError

KINDS: tuple[tuple[type[KiwisyncError], str, str], ...] = (
    (
        PlatformError,
        "the proxy in",
        "This machine's proxy did not let the request through. Check its address and login.",
    ),
    (ScopeError, "", "The key lacks a scope, or belongs to another account. Check both in the platform's dashboard."),
    (
        CredentialsError,
        "",
        "The platform refused the key. Copy each value again from its dashboard, whole, or make a new key.",
    ),
    (PlatformError, "", "The platform did not answer as it should. Check your internet connection, or try later."),
    (
        UsageError,
        "--database-url",
        "That is not a database URL that kiwisync can use. Paste one like postgresql://user:password@host/database, "
        "or type `sqlite`.",
    ),
    (
        UsageError,
        "^(in )?this database",
        "This database knows the account by another name, or the name as another account. Use the name and the key "
        "that it was first set up with, or another database.",
    ),
    (UsageError, "^cannot write", "The settings could not be saved. Run `kiwisync init` in a folder that you own."),
    (
        DatabaseError,
        'authentication failed|no password supplied|role "[^"]*" does not exist|user not found',
        "The database refused the user or the password. Copy the URL again from its host, with your password in it.",
    ),
    (DatabaseError, 'database "[^"]*" does not exist', "The server has no such database. Check the end of the URL."),
    (
        DatabaseError,
        "certificate",
        "The server's certificate could not be verified. Download its host's CA certificate, and name that file in "
        "the URL's sslrootcert.",
    ),
    (
        DatabaseError,
        "cannot be written|permission denied|unable to open",
        "kiwisync cannot write to this database. Check that it exists, and that your user may change it.",
    ),
    (
        DatabaseError,
        "did not create|not a database",
        "This database or file holds another program's data, which kiwisync will not touch. Use an empty one.",
    ),
    (DatabaseError, "newer kiwisync", "A newer kiwisync wrote this database. Upgrade kiwisync."),
    (DatabaseError, "utf8", "This database cannot hold every name. Use one whose encoding is UTF8."),
    (DatabaseError, "", "The database cannot be used. Check its URL, or type `sqlite`."),
    (KiwisyncError, "", "A setting is wrong. Correct the one named below, in .env or kiwisync.toml."),
)
"""Each kind has a class of error, a pattern that its text must have, and its sentence. The first that fits wins."""

UNREACHABLE = (
    "The database did not answer, or is full. Check the URL's host and port, your internet connection, and that the "
    "database is not paused."
)


def describe(error: KiwisyncError) -> str:
    if isinstance(error, DatabaseError) and error.may_pass:
        return UNREACHABLE
    return next(text for kind, sign, text in KINDS if isinstance(error, kind) and re.search(sign, str(error).lower()))
