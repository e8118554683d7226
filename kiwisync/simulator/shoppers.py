"""This module keeps inventing new sales, and sends their webhooks, while the live demo runs."""

import json
import threading
from contextlib import closing, suppress
from http.client import HTTPConnection, HTTPException
from urllib.parse import urlsplit

from kiwisync.simulator import orders
from kiwisync.simulator.kiwify import Kiwify

_SECONDS = 3


def keep_buying(kiwify: Kiwify, webhook_url: str, token: str, closing_time: threading.Event) -> None:
    target = urlsplit(webhook_url)
    courses = [product for product in kiwify.products.values() if product["price"]]
    while not closing_time.wait(_SECONDS):
        with kiwify.lock:
            status = kiwify.random.choices(("paid", "waiting_payment", "refused"), (8, 1, 1))[0]
            sale = kiwify.add_sale(product=kiwify.random.choice(courses), status=status)
            kiwify.requests.clear()
        body = json.dumps(orders.webhook(sale, kiwify.store_id)).encode()
        with suppress(OSError, HTTPException), closing(HTTPConnection(target.netloc, timeout=5)) as connection:
            connection.request("POST", f"{target.path}?signature={orders.signature(token, body)}", body)
            connection.getresponse()
