"""Find the personal data that Supabase's Data API would serve.

It serves what the role `anon` may read to anyone with the project's public key, and what `authenticated` may read to
anyone who signs up.
"""

import sqlalchemy as sa

from kiwisync.store import private

_NAMES = (*private.VIEWS, *private.TABLES)
_ROLES = "SELECT oid, rolname FROM pg_roles WHERE rolname IN ('anon', 'authenticated')"
_READS_NOW = f"""SELECT rolname, relname FROM ({_ROLES}) AS api, pg_class
    WHERE pg_class.oid IN ({", ".join(f"to_regclass('{name}')" for name in _NAMES)}) AND NOT relrowsecurity
    AND has_schema_privilege(api.oid, relnamespace, 'USAGE')
    AND has_any_column_privilege(api.oid, pg_class.oid, 'SELECT')"""
_GETS_NEW_TABLES = f"""SELECT rolname
    FROM ({_ROLES}) AS api, pg_default_acl, aclexplode(defaclacl) AS given, pg_namespace
    WHERE pg_namespace.oid = defaclnamespace AND nspname = current_schema() AND defaclobjtype = 'r'
    AND pg_get_userbyid(defaclrole) = current_user AND given.grantee = api.oid"""


def readable(connection: sa.Connection, has_tables: bool) -> dict[str, list[str]]:
    """Map each role to the personal tables and views that it can read, or will once they are created."""
    if not has_tables:
        return {role: list(_NAMES) for role in sorted(connection.exec_driver_sql(_GETS_NEW_TABLES).scalars())}
    found = {(role, name) for role, name in connection.exec_driver_sql(_READS_NOW)}
    return {role: [name for name in _NAMES if (role, name) in found] for role, _ in sorted(found)}
