"""Gather what `check` and `verify` can show when the key has extra scopes. None of it is stored."""

import hmac
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any
from urllib.parse import urlsplit

from kiwisync.http.client import Client, is_object
from kiwisync.http.reply import number
from kiwisync.platforms.kiwify import api
from kiwisync.platforms.streams import TimeRange, Totals

_TRIGGERS = (
    *("boleto_gerado", "pix_gerado", "carrinho_abandonado", "compra_recusada", "compra_aprovada"),
    *("compra_reembolsada", "chargeback", "subscription_canceled", "subscription_late", "subscription_renewed"),
)
_PRODUCER_TRIGGERS = ("subscription_trial_started", "subscription_trial_canceled", "subscription_plan_changed")
_OTHERS_PRODUCTS = {"all_affiliations": "all affiliations", "all_coproductions": "all co-productions"}
"""These webhook settings cover other people's products, for which the producer's triggers are not offered."""


def inspect(client: Client, account: str, settings: Mapping[str, str]) -> Iterator[str]:
    """Yield notes for `check`: a warning if the key can withdraw money, and the state of the account's webhooks."""
    granted = api.scopes(client)
    if "financial" in granted:
        yield "the key can withdraw money; keep its `financial` scope only if you need balances and payouts"
    if "webhooks" in granted:
        yield from _webhooks(client, f"/webhooks/{account}", settings.get("webhook_token", ""))


def _webhooks(client: Client, route: str, tokens: str) -> Iterator[str]:
    """Describe the webhooks that point at our route. Tokens and full URLs may be secret, so neither is shown."""
    listed = api.list_whole(client, "webhooks", "/webhooks").items.values()
    ours = [(host, hook) for hook in listed if (host := _host_with_path(hook.get("url"), route))]
    if not ours:
        yield f"no webhook points at kiwisync: none of the {len(listed)} has a URL that ends in {route}"
    secrets = [token.strip().encode() for token in tokens.split(",") if token.strip()]
    for host, hook in ours:
        triggers, token = hook.get("triggers"), str(hook.get("token") or "").encode()
        covered = str(hook.get("products"))
        possible = _TRIGGERS if covered in _OTHERS_PRODUCTS else _TRIGGERS + _PRODUCER_TRIGGERS
        lacking = [name for name in possible if not isinstance(triggers, list) or name not in triggers]
        is_ours = any(hmac.compare_digest(token, secret) for secret in secrets)
        products = "all products" if covered == "all" else _OTHERS_PRODUCTS.get(covered, "one product")
        facts = [
            f"a webhook points at {host}{route}, for {products}",
            f"it lacks the triggers {', '.join(lacking)}" if lacking else "it has every trigger",
            "its token is ours" if is_ours else "its token is NOT in the settings, so its deliveries are refused",
        ]
        yield "; ".join(facts)


def _host_with_path(url: Any, route: str) -> str | None:
    with suppress(ValueError):
        if (parts := urlsplit(str(url).strip())).path.rstrip("/").endswith(route):
            return parts.hostname
    return None


def totals(client: Client, period: TimeRange) -> Totals | None:
    """Return Kiwify's own number and net amount of sales for a period, or None without the `stats` scope."""
    if "stats" not in api.scopes(client):
        return None
    dates = {"start_date": api.instant(period[0]), "end_date": api.instant(period[1])}
    body = api.get(client, "stats", "/stats", dates, is_object).body
    return Totals(number(body.get("total_sales")), number(body.get("total_net_amount")))
