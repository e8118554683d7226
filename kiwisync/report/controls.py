"""This module holds the choices that a reader makes on the live report, which `kiwisync run` serves."""

from collections.abc import Sequence
from datetime import date, tzinfo
from typing import NamedTuple
from urllib.parse import urlencode

import sqlalchemy as sa

from kiwisync.durations import moment
from kiwisync.errors import UsageError
from kiwisync.report import periods, product_choice
from kiwisync.report.wording import Wording


class Form(NamedTuple):
    """This holds the query parameters of the live report, and the `accounts` that it offers."""

    since: str | None
    until: str | None
    account: str | None
    language: str
    accounts: tuple[str, ...]
    period: str | None = None
    product: str | None = None

    @property
    def preset(self) -> str | None:
        """This is the named period, unless a day was given too."""
        return None if self.since or self.until else self.period

    def link(self, preset: str) -> str:
        """Return the address of the same page for a named period."""
        given = {"period": preset, "product": self.product, "account": self.account, "language": self.language}
        return "?" + urlencode({name: value for name, value in given.items() if value})

    def days(self, words: Wording, zone: tzinfo, today: date) -> tuple[date | None, date | None]:
        """Return the first and the last day that were asked for. An error is in the report's language."""
        _ = words.gettext
        if self.preset in periods.PRESETS:
            return periods.preset(self.preset, today)
        if self.preset:
            text = _("There is no period “%(given)s”. Use one of these: %(known)s.")
            raise UsageError(text % {"given": self.preset, "known": ", ".join(periods.PRESETS)})
        first, last = _day(self.since, words, zone), _day(self.until, words, zone)
        last = last and min(last, today)
        if first and first > (last or today):
            text = _("The period begins on %(first)s, after its last day, %(last)s. Go back and choose an earlier day.")
            raise UsageError(text % {"first": words.day(first), "last": words.day(last or today)})
        return first, last

    def find_product(
        self, connection: sa.Connection, accounts: Sequence[str], words: Wording
    ) -> product_choice.Product | None:
        """Return the product that was asked for. An error is in the report's language."""
        try:
            return None if self.product is None else product_choice.find(connection, accounts, self.product)
        except UsageError:
            text = words.gettext("“%(given)s” is not one product of %(accounts)s. Go back and choose from the list.")
            raise UsageError(text % {"given": self.product, "accounts": ", ".join(accounts)}) from None


def _day(given: str | None, words: Wording, zone: tzinfo) -> date | None:
    try:
        return None if given is None else moment(given, zone, "").astimezone(zone).date()
    except UsageError:
        text = words.gettext("“%(given)s” is not a date. Write 2026-03-01, or 01/03/2026 with the day first.")
        raise UsageError(text % {"given": given}) from None
