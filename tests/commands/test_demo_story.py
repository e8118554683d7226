"""The demo's sales, tickets and catalogue agree with each other, as queries see them."""

import pytest

from tests.support.seller import open_shop


def stood(alias):
    return f"{alias}.valid_from <= s.created_at AND ({alias}.valid_to IS NULL OR {alias}.valid_to > s.created_at)"


@pytest.fixture(scope="module")
def shop(new_shared_site):
    with new_shared_site("sqlite") as site:
        open_shop(site)
        yield site


def test_every_one_time_sale_cost_what_the_catalogue_said_at_that_time(shop):
    rows = shop.rows(f"""
        SELECT s.product_base_price_cents, h.amount, h.kind FROM sales s
        LEFT JOIN event_participants t ON t.order_id = s.id
        LEFT JOIN bi_price_history h ON h.price_id = coalesce(t.batch_id, s.offer_id, s.product_id) AND {stood("h")}
        WHERE s.status = 'paid' AND s.product_id NOT IN (SELECT product_id FROM subscriptions)
    """)
    assert {kind for *_, kind in rows} == {"base", "offer", "batch"}
    assert [cents / 100 for cents, *_ in rows] == [amount for _, amount, _ in rows]


def test_nothing_was_sold_without_an_active_product_and_checkout(shop):
    on_sale = f"""
        SELECT 1 FROM products_history p JOIN links_history l ON l.product_id = p.id AND NOT l.is_sales_page
        WHERE p.id = s.product_id AND p.status = 'active' AND l.status = 'active' AND {stood("p")} AND {stood("l")}
    """
    assert shop.count("sales s", f"EXISTS ({on_sale})") == shop.count("sales") > 0


def test_every_bump_that_sold_was_offered_at_that_time(shop):
    offered = f"""
        SELECT 1 FROM sales parent JOIN bumps_history b ON b.product_id = parent.product_id
        WHERE parent.id = s.parent_order_id AND b.link_product_id = s.product_id AND {stood("b")}
    """
    assert shop.count("sales s", f"EXISTS ({offered})") == shop.count("sales", "type = 'bump'") > 0


def test_ticket_counters_always_matched_the_tickets(shop):
    tickets = "(SELECT count(*) FROM event_participants t WHERE t.batch_id = b.id AND t.created_at <= b.valid_from)"
    agree = f"sold_tickets = {tickets} AND available_tickets = max_tickets - sold_tickets AND available_tickets >= 0"
    assert shop.count("event_batches_history b", agree) == shop.count("event_batches_history") > 4
