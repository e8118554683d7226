"""This module words the plain-text answers that a browser gets in place of the live report."""

from datetime import UTC
from functools import cache

from kiwisync.languages import locale_of
from kiwisync.report.wording import Wording


def notice(name: str, *languages: str, **values: str) -> str:
    """Return a notice in the first of `languages` that the report has, or else in English."""
    return _notices(next(filter(None, map(locale_of, languages)), "en"))[name] % values


@cache
def _notices(language: str) -> dict[str, str]:
    _ = Wording(language, UTC).gettext
    return {
        "sign in": _("Sign in with any user name, and with the password that is in KIWISYNC_REPORT_PASSWORD."),
        "wrong password": _("The password is wrong. Use the one that is in KIWISYNC_REPORT_PASSWORD."),
        "guessing": _("Too many wrong passwords are being tried. Try again shortly."),
        "busy": _("The report is busy. Try again shortly."),
        "no database": _("The database cannot be read now. The log says why."),
        "no account": _("There is no account “%(given)s”. Use one of these: %(known)s."),
        "no language": _("There is no language “%(given)s”. Use en or pt-BR."),
        "no password": _(
            "kiwisync is running, but the report is closed. To open it, set KIWISYNC_REPORT_PASSWORD in .env "
            "and start `kiwisync run` again."
        ),
        "only webhooks": _(
            "kiwisync is receiving webhooks here. To see the report, set KIWISYNC_REPORT_PASSWORD in .env and start "
            "`kiwisync run` in place of `kiwisync serve`, or write it to a file with `kiwisync report`."
        ),
    }
