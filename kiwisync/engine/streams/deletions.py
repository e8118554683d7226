"""The guard against deleting most of a table because of a wrong key or an API's bad day."""

from kiwisync.model.problems import Problem


def is_mass(number: int, live: int) -> bool:
    return number > 0 and (number == live or number > max(live / 2, 5))


def withheld(stream: str, subject: str, number: int, live: int) -> Problem:
    message = (
        f"{number} of {live} {stream} are gone upstream, and none was deleted. "
        "If that is right, run `kiwisync sync --allow-mass-delete`."
    )
    return Problem(stream, subject, "deletions_withheld", message)
