#!/bin/sh
# `kiwisync init` may have put a database in .env that only the host can use. A SQLite file would vanish with the
# container, and the container's localhost is not the host's.
if printf %s "$KIWISYNC_DATABASE_URL" | grep -Eiq '^\W*sqlite|[/@](localhost|127\.0\.0\.1|\[::1\])([:/?]|$)'; then
  echo "KIWISYNC_DATABASE_URL names a SQLite file or localhost, which this container cannot use." >&2
  echo "Remove it from .env to use the PostgreSQL of compose.yaml, or give it a hosted database's URL." >&2
  exit 2
fi
exec kiwisync "$@"
