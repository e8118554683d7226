"""What a delivery says about the charges of its subscription."""

from kiwisync.platforms.kiwify.events import event


def test_an_unpaid_order_is_no_payment_although_the_completed_charges_list_it():
    completed = [{"order_id": key, "status": "paid", "created_at": "2026-03-01T12:00:00Z"} for key in ("old", "new")]
    said = event("order", "new", {"subscription_id": "sub", "status": "waiting_payment"}, {}, completed)
    assert [order_id for order_id, _ in said.paid_orders] == ["old"]
