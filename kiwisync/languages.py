"""This module knows the languages that kiwisync speaks, and loads a package's translations from its `.po` file."""

import gettext
import io
from importlib.resources import files

from babel.messages.mofile import write_mo
from babel.messages.pofile import read_po

_LOCALES = {"en": "en", "pt": "pt_BR", "pt-br": "pt_BR"}


def locale_of(language: str) -> str | None:
    """Return `en` or `pt_BR` for a language as a user may write it, or None if kiwisync does not speak it."""
    return _LOCALES.get(language.strip().lower().replace("_", "-"))


def load_translations(package: str, locale: str) -> gettext.NullTranslations:
    if locale == "en":
        return gettext.NullTranslations()
    compiled = io.BytesIO()
    with files(package).joinpath(f"{locale}.po").open("rb") as source:
        write_mo(compiled, read_po(source))
    compiled.seek(0)
    return gettext.GNUTranslations(compiled)
