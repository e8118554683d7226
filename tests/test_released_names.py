"""Every name that a release made public still exists."""

from kiwisync.settings.names import VARIABLES
from tests import releases
from tests.releases import declared, observed


def test_no_released_name_is_gone(new_site, cli):
    names = {name for name in declared.names() if not name.startswith("setting")}
    names |= {f"setting {variable}" for variable in VARIABLES}
    with new_site("postgresql", migrated=False) as site:
        names |= observed.names(site, lambda *arguments: cli(site, *arguments).out, names)
    for version in releases.VERSIONS:
        assert sorted(releases.public_names(version) - names) == [], version
