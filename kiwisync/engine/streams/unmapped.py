"""For `check`: the fields that a live API sends and no column takes."""

import re
from collections.abc import Callable, Iterable

from kiwisync.model.records import Document


def fields_without_a_column(unmapped: Callable[[Document], set[str]], documents: Iterable[Document]) -> str:
    paths = {path for document in documents for path in unmapped(document)}
    # A key that is not a plain name could itself be someone's data.
    names = sorted({path if re.fullmatch(r"[A-Za-z_.]{1,80}\d?", path) else "(other)" for path in paths})
    return f"fields without a column: {', '.join(names) or 'none'}"
