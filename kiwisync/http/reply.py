"""Read an HTTP reply of limited size, and extract the platform's error and the wait that it asks for."""

import contextlib
import math
import time
import zlib
from dataclasses import dataclass
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from typing import Any

import httpx

from kiwisync import jsontext


@dataclass(frozen=True)
class Reply:
    status: int
    headers: httpx.Headers
    body: Any
    """This is the parsed JSON, or None if the body is not JSON."""

    @property
    def date(self) -> datetime | None:
        return _http_date(self.headers.get("date", ""))

    @property
    def error(self) -> dict[str, Any]:
        """Return the fields of the platform's error, whether they are at the top of the body or under `error`."""
        if not isinstance(self.body, dict):
            return {}
        inner = self.body.get("error")
        return {**self.body, **inner} if isinstance(inner, dict) else {"code": inner, **self.body}

    def describe(self) -> str:
        words = [str(self.error[key])[:200] for key in ("code", "message", "errors") if self.error.get(key)]
        request_id = self.headers.get("x-request-id") or self.error.get("request_id")
        text = " ".join([f"HTTP {self.status}", ": ".join(words)]).strip()
        return f"{text} (request id {str(request_id)[:80]})" if request_id else text

    def retry_after(self, now: datetime) -> float | None:
        value = self.headers.get("retry-after", "")
        if (seconds := number(value)) is not None:
            return seconds
        moment = _http_date(value)
        return None if moment is None else max((moment - (self.date or now)).total_seconds(), 0)

    def quota_reset(self, now: datetime, in_flight: int) -> float | None:
        """Return the seconds until the quota resets, or None if some is left after the requests in flight."""
        remaining = number(self.headers.get("x-ratelimit-remaining"))
        reset = number(self.headers.get("x-ratelimit-reset"))
        if reset is None or (self.status != 429 and (remaining is None or remaining > in_flight)):
            return None
        if reset < 1e9:  # servers send seconds from now, Unix seconds or Unix milliseconds
            return reset
        return max((reset / 1000 if reset > 1e12 else reset) - (self.date or now).timestamp(), 0)


def read_reply(response: httpx.Response, seconds: float) -> Reply:
    """Read and parse the body within `seconds`.

    A body past a size limit raises jsontext.LimitError, and one that is cut short or too slow httpx.RequestError.
    """
    deadline = time.monotonic() + seconds
    # httpx would inflate a whole chunk at once, and a small chunk can hold gigabytes.
    packed = response.headers.get("content-encoding", "").lower() in ("gzip", "deflate")
    inflate = zlib.decompressobj(zlib.MAX_WBITS | 32) if packed else None
    chunks, room = [], jsontext.MAX_BYTES
    for chunk in response.iter_raw():
        if inflate and inflate.eof:  # zlib would copy all that follows the body's end again for each chunk.
            room -= len(chunk)
        else:
            try:
                chunks.append(inflate.decompress(chunk, room + 1) if inflate else chunk)
            except zlib.error:
                raise httpx.DecodingError("the compressed body is damaged") from None
            room -= len(chunks[-1])
        if room < 0:
            raise jsontext.LimitError("it is larger than 32 MiB")
        if time.monotonic() > deadline:
            raise httpx.ReadTimeout(f"the body took more than {seconds:g} s")
    if inflate and any(chunks) and not inflate.eof:
        raise httpx.DecodingError("the compressed body is cut short")
    try:
        body = jsontext.loads(b"".join(chunks))
    except jsontext.LimitError:
        raise
    except ValueError:
        body = None
    return Reply(response.status_code, response.headers, body)


def number(value: object) -> float | None:
    """Return a header's or a field's value as a finite number that is not negative, or None if it is not one."""
    with contextlib.suppress(ValueError):
        if math.isfinite(parsed := float(str(value))) and parsed >= 0:
            return parsed
    return None


def _http_date(value: str) -> datetime | None:
    try:
        moment = parsedate_to_datetime(value)
    except (ValueError, OverflowError):
        return None
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)
