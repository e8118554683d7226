"""Guard against deleting most of a table because of a wrong key or a faulty reply from the API."""

from kiwisync.model.problems import Problem


def is_mass(number: int, live: int) -> bool:
    """Return whether this would delete all live records, or more than half of them and more than five."""
    return number > 0 and (number == live or number > max(live / 2, 5))


def withheld(stream: str, subject: str, number: int, live: int) -> Problem:
    """Return the problem that tells the user that a mass deletion was not carried out."""
    message = (
        f"{number} of {live} {stream} are gone upstream, and none was deleted. "
        "If that is right, run `kiwisync sync --allow-mass-delete`."
    )
    return Problem(stream, subject, "deletions_withheld", message)
