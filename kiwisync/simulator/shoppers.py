"""This module keeps inventing new sales, and sends their webhooks, while the live demo runs."""

import json
import threading
from contextlib import closing, suppress
from http.client import HTTPConnection, HTTPException
from urllib.parse import urlsplit

from kiwisync.simulator import orders
from kiwisync.simulator.checkout import check_out, is_on_sale
from kiwisync.simulator.kiwify import Kiwify

_SECONDS = 3


def keep_buying(kiwify: Kiwify, webhook_url: str, token: str, closing_time: threading.Event) -> None:
    target = urlsplit(webhook_url)
    while not closing_time.wait(_SECONDS):
        with kiwify.lock:
            status = kiwify.random.choices(("paid", "waiting_payment", "refused"), (8, 1, 1))[0]
            now = kiwify.clock.now()
            product = kiwify.random.choice([it for it in kiwify.products.values() if is_on_sale(it, now)])
            sales = check_out(kiwify, product, now, kiwify.random.randrange(200_000), status)
            kiwify.requests.clear()
        for sale in sales:
            body = json.dumps(orders.webhook(sale, kiwify.store_id)).encode()
            with suppress(OSError, HTTPException), closing(HTTPConnection(target.netloc, timeout=5)) as connection:
                connection.request("POST", f"{target.path}?signature={orders.signature(token, body)}", body)
                connection.getresponse()
