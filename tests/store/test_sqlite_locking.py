"""Writers to one SQLite file take turns."""

import sqlite3

from filelock import FileLock, Timeout


def test_no_other_kiwisync_writes_to_sqlite_until_a_commit_has_returned(lite):
    free = []

    def probe(statement):
        if statement == "COMMIT":
            try:
                with FileLock(lite.database.backend.lock_file(".writer")).acquire(blocking=False):
                    free.append(True)
            except Timeout:
                free.append(False)

    with lite.database.write() as connection:
        driver: sqlite3.Connection = connection.connection.driver_connection
        driver.set_trace_callback(probe)
    probe("COMMIT")
    assert free == [False, True]
