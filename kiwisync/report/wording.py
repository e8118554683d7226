"""This module translates the report's sentences, and formats money, numbers and dates for its language."""

from collections.abc import Mapping
from datetime import date, datetime, tzinfo
from decimal import Decimal

from babel import dates, numbers, units

from kiwisync.errors import UsageError
from kiwisync.languages import load_translations, locale_of
from kiwisync.report import labels

Number = Decimal | int | None


class Wording:
    def __init__(self, language: str, zone: tzinfo) -> None:
        if (locale := locale_of(language)) is None:
            raise UsageError(
                f"The report has no language {language!r}. Set --language or KIWISYNC_LANGUAGE to en or pt-BR."
            )
        self._locale, self._zone, self.tag = locale, zone, locale.replace("_", "-")
        self.translations = load_translations("kiwisync.report", locale)
        self.gettext = self.translations.gettext

    def money(self, amount: Number, currency: str | None) -> str:
        if amount is None:
            return self.gettext("unknown")
        amount = amount or 0  # A negative zero would be shown as "-0.00".
        if not currency:
            return numbers.format_decimal(amount, "#,##0.00", self._locale)
        return numbers.format_currency(amount, currency, locale=self._locale, currency_digits=False)

    def count(self, number: Number) -> str:
        return self.gettext("unknown") if number is None else numbers.format_decimal(number, locale=self._locale)

    def share(self, part: Number, whole: Number, pattern: str = "#,##0.0%") -> str:
        """Return `part` as a percentage of `whole`, or a dash if that cannot be computed."""
        if part is None or not whole:
            return "\N{EN DASH}"
        return numbers.format_percent(Decimal(part) / whole, pattern, self._locale)

    def kind(self, kind: str) -> str:
        """Return the seller's word for a kind of item in the catalogue."""
        return self.named(labels.KINDS, kind)

    def stream(self, stream: str) -> str:
        """Return the seller's word for what a stream reads."""
        return self.named(labels.STREAMS, stream)

    def status(self, status: str | None) -> str:
        """Return the seller's word for the status of a product, a partner, a payout or an instalment plan."""
        return self.named(labels.STATUSES, status)

    def method(self, method: str | None) -> str:
        """Return the seller's word for a payment method."""
        return self.named(labels.METHODS, method)

    def named(self, names: Mapping[str, str], code: str | None) -> str:
        """Return the translated name of a code. One that has no name is the platform's own word, and is quoted."""
        if not code:
            return self.gettext("not stated")
        name = names.get(code.lower())
        return self.gettext(name) if name else f"“{code.replace('_', ' ')[:40]}”"

    def every(self, interval: str | None, count: int | None) -> str:
        """Return a billing period as it follows a price, such as "/ 3 months". A one-time price has none."""
        if interval is None:
            return ""
        return f"/ {units.format_unit(count or 1, f'duration-{interval}', locale=self._locale).removeprefix('1 ')}"

    def zone_name(self) -> str:
        """Return the time zone as people call it, such as "Horário de Brasília"."""
        region, _, place = str(self._zone).partition("/")
        if not place or region == "Etc":  # Babel would call a zone such as UTC an "Unknown Region".
            return str(self._zone)
        return dates.get_timezone_name(self._zone, locale=self._locale)

    def day(self, day: date) -> str:
        return dates.format_date(day, "d MMM y" if self._locale == "en" else "short", self._locale)

    def days(self, period: tuple[date, date]) -> str:
        return " \N{EN DASH} ".join(map(self.day, dict.fromkeys(period)))

    def month(self, day: date) -> str:
        return dates.format_date(day, "MMM y", self._locale)

    def time(self, moment: datetime | None) -> str:
        if moment is None:
            return self.gettext("never")
        local = moment.astimezone(self._zone)
        return f"{self.day(local.date())}, {local:%H:%M}"
