"""This module prints and asks in the user's language. The translations are in `pt_BR.po`, beside it."""

from collections.abc import Callable
from typing import TypeVar

import typer

from kiwisync.cli import causes, output, questions
from kiwisync.errors import KiwisyncError, UsageError
from kiwisync.languages import load_translations, locale_of
from kiwisync.settings.loading import tidy

_LANGUAGE = "Language / Idioma (en = English, pt = português)"
_UNKNOWN_LANGUAGE = "Type en or pt. / Digite en ou pt."
_LANGUAGE_NAMES = {"english": "en", "inglês": "en", "ingles": "en", "português": "pt", "portugues": "pt"}
_YES, _NO = {"y", "yes", "s", "sim"}, {"n", "no", "não", "nao"}

Answer = TypeVar("Answer")


class BadAnswerError(Exception):
    """An answer cannot be used. The message says why, and is already translated."""


class GaveUpError(Exception):
    """The user chose to leave `init`. The message is a sentence from `cli/questions.py`, not yet translated."""


def given_locale(language: str) -> str:
    if (locale := locale_of(language)) is None:
        raise UsageError(f"There is no language {language!r}. Set --language to en or pt-BR.")
    return locale


def ask_locale() -> str:
    """Ask for the language, in both languages at once."""
    while True:
        answer = tidy(typer.prompt(_LANGUAGE, "en")).lower()
        if locale := locale_of(_LANGUAGE_NAMES.get(answer, answer)):
            return locale
        output.print_line(_UNKNOWN_LANGUAGE)


class Dialogue:
    """Each method takes an English message, translates it, and fills its placeholders with the `values`."""

    def __init__(self, locale: str) -> None:
        self.language = locale.replace("_", "-")
        self._translations = load_translations("kiwisync.cli", locale)

    def text(self, message: str, **values: object) -> str:
        return self._translations.gettext(message).format(**values)

    def line(self, message: str, **values: object) -> None:
        output.print_line(self.text(message, **values), indent=0)

    def paragraph(self, message: str, **values: object) -> None:
        output.print_line()
        self.line(message, **values)

    def explain(self, error: KiwisyncError) -> None:
        """Say what kind of failure this is and what to do. The error's own text, which is English, follows."""
        self.paragraph(causes.describe(error))
        output.print_line(self.text(questions.DETAILS, error=error))

    def ask(self, message: str, kept: str | None, is_secret: bool = False, **values: object) -> str:
        label = self.text(message, **values)
        question = self.text(questions.KEPT, label=label) if kept and is_secret else label
        return tidy(typer.prompt(question, kept or "", hide_input=is_secret, show_default=bool(kept) and not is_secret))

    def confirm(self, message: str, default: bool = False, **values: object) -> bool:
        choices = questions.YES_BY_DEFAULT if default else questions.NO_BY_DEFAULT
        while answer := self.ask(choices, None, question=self.text(message, **values)).lower():
            if answer in _YES | _NO:
                return answer in _YES
            self.line(questions.YES_OR_NO)
        return default

    def until_it_works(self, ask: Callable[[], Answer]) -> Answer:
        """Ask until the answer works or the user gives up. The cause may be one that no answer can mend."""
        while True:
            try:
                return ask()
            except BadAnswerError as error:
                output.print_line()
                output.print_line(str(error), indent=0)
            except KiwisyncError as error:
                self.explain(error)
            if not self.confirm(questions.TRY_AGAIN, default=True):
                raise GaveUpError(questions.STOPPED)
