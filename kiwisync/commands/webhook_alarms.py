"""Raise an alarm when the receiver is down or deliveries are lost. Silence alone may mean that nobody has bought."""

from datetime import datetime, timedelta
from typing import NamedTuple

import sqlalchemy as sa

from kiwisync.engine.selection import secrets_of
from kiwisync.model.problems import Problem
from kiwisync.platforms import PLATFORMS
from kiwisync.platforms.webhooks import Webhooks
from kiwisync.settings.model import Settings
from kiwisync.store.state import accounts, health, lost_deliveries
from kiwisync.summary import counted

_GIVEN_UP_AFTER = timedelta(days=7)


class WebhookHealth(NamedTuple):
    """This holds the receiver's state, the number of paid sales that no webhook announced, and the alarms."""

    receiver: health.Receiver | None
    lost: int
    alarms: list[Problem]


def examine(connection: sa.Connection, settings: Settings, name: str, now: datetime) -> WebhookHealth:
    receiver = health.receiver(connection, name, now)
    if receiver is None or not (webhooks := _webhooks_of(connection, name)):
        return WebhookHealth(None, 0, [])
    # A user who has stopped the receiver and removed its secret no longer wants webhooks, and gets no alarm.
    has_secret = any(secrets_of(account) for account in settings.accounts if account.name == name)
    is_recent = receiver.outcome in ("running", "killed") and abs(now - receiver.seen_at) < _GIVEN_UP_AFTER
    if not (has_secret or is_recent):
        return WebhookHealth(receiver, 0, [])

    resend = webhooks.resend_advice
    alarms, down_for = [], abs(now - receiver.seen_at)
    if receiver.outcome == "killed" or (receiver.outcome != "running" and down_for > lost_deliveries.GRACE):
        message = f"No receiver has been running since {receiver.seen_at:%Y-%m-%d %H:%M} UTC. Start it again. {resend}"
        message += "" if has_secret else " To end this alarm, start it once with a secret and stop it cleanly."
        alarms.append(Problem("webhooks", "receiver", "receiver_down", message))
    if lost := lost_deliveries.lost(connection, name, now):
        cause = "Check the webhook's URL and triggers."
        if receiver.refused:
            cause = f"The receiver has refused {counted(receiver.refused, 'request')}, so check the webhook's token."
        message = (
            f"Deliveries are being lost: the API shows {counted(lost.number, 'paid sale')} since "
            f"{lost.since:%Y-%m-%d %H:%M} UTC that no webhook announced. {cause} {resend}"
        )
        alarms.append(Problem("webhooks", "deliveries", "deliveries_lost", message))
    return WebhookHealth(receiver, lost.number if lost else 0, alarms)


def _webhooks_of(connection: sa.Connection, name: str) -> Webhooks | None:
    """The platform is read from the database, because the account may be configured only on another machine."""
    platform = PLATFORMS.get(accounts.known(connection)[name].platform)
    return platform.webhooks if platform else None
