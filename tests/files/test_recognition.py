"""A payload that merely shares common fields with one that kiwisync reads is refused."""

import pytest

from kiwisync.errors import UsageError

AT = "2026-01-20T10:00:00Z"
CHARGE = {"status": "paid", "created_at": AT, "currency": "BRL", "customer": {"email": "ana@example.org"}}
FOREIGN = {
    "Chargefy invoice": CHARGE | {"id": "inv_1", "object": "invoice", "payment_method": "pix"},
    "Chargefy object with a net": CHARGE | {"id": "txn_1", "object": "transaction", "net_amount": 5},
    "Recurrente intent": CHARGE | {"id": "in_1", "payment": {}, "product": {}},
    "Recurrente webhook": CHARGE | {"id": "pa_1", "checkout": {}, "products": []},
    "Selectwin transaction": {"id": "tra_1", "status": "approved", "customer": {}, "createdAt": AT},
    "Selectwin event": {"id": "wbh_1", "type": "transaction.approved", "createdAt": AT},
    "a shop's order": CHARGE | {"id": 1001},
    "a shop's webhook": CHARGE | {"order_id": 1001},
    "a shop's cart": {"id": 7, "status": "abandoned"},
    "a shop's product": {"id": 7, "name": "Caneca", "status": "active", "prices": [], "createdAt": AT},
}


@pytest.mark.parametrize("name", FOREIGN)
def test_a_payload_of_another_kind_is_refused(lite, name):
    with pytest.raises(UsageError, match="holds no product, sale or webhook"):
        lite.load(FOREIGN[name])
