"""A view dates a time by the offset that held then, whatever the season of the last run."""

from tests.support.sheets import bring

CARTS = """Cart Id,Product name,Customer Email,Creation Date
carrinhodoinverno1,Curso,ana@example.org,"15/01/2025, 20:30"
carrinhodoverao123,Curso,ana@example.org,"15/07/2025, 20:30"
"""


def test_carts_of_both_seasons_fall_on_their_day_in_lisbon(site):
    site.general["timezone"] = "Europe/Lisbon"
    bring(site, CARTS)
    assert [str(day) for day in site.column("SELECT cart_date FROM bi_carts ORDER BY 1")] == [
        "2025-01-15",
        "2025-07-16",
    ]
