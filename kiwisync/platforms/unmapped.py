"""For `check`, find the fields that a live API sends and that no column takes."""

import re
from collections.abc import Iterable, Set
from typing import Any


def paths_without_a_column(value: Any, known: Set[str], at: str = "") -> set[str]:
    """Return the dotted paths in a payload that are not among the `known` ones, nor lead to one."""
    if isinstance(value, list):
        return {found for item in value for found in paths_without_a_column(item, known, at)}
    if at in known:
        return set()
    if at and not any(path.startswith(f"{at}.") for path in known):
        return {at}
    children = value.items() if isinstance(value, dict) else ()
    return {found for key, item in children for found in paths_without_a_column(item, known, f"{at}.{key}".lstrip("."))}


def describe_unmapped(paths: Iterable[str]) -> str:
    # A key that is not a plain name could itself be someone's data.
    names = sorted({path if re.fullmatch(r"[A-Za-z_.]{1,80}\d?", path) else "(other)" for path in paths})
    return f"fields without a column: {', '.join(names) or 'none'}"
