"""Fuzz the times of payloads and exports, and the durations and dates of flags."""

import re
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

from kiwisync import durations
from kiwisync.errors import UsageError
from kiwisync.mapping import values
from kiwisync.mapping.sheets import Conventions
from kiwisync.simulator import Simulator, exports
from kiwisync.simulator.kiwify import Kiwify
from tests.fuzz.cells import converted, in_export, json_values

WORDS = ["0001-01-01", "9999-12-31", "T23:59:59", ".999999", "-23:59", "+14:00", "Z", " PM", " AM", "-W01-1", "29/02/"]
WORDS += ["min", "1e99", "999999999", "24:00", "٤", "²", "\xa0", "79999,9", "1970", "2999"]
ZONES = [ZoneInfo(name) for name in ("America/Sao_Paulo", "Pacific/Kiritimati")]
DAY_FIRST, MONTH_FIRST = Conventions(), Conventions(frozenset({"padded", "loose", "typed"}))
SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400, "w": 604800}


def seeds():
    with Simulator() as simulator:
        kiwify = simulator.add(Kiwify)
        sale = kiwify.add_sale(product=kiwify.add_products(1)[0])
    created = datetime.fromisoformat(sale["created_at"])
    texts = [sale["created_at"], exports.sale(sale, created)["Data de Criação"], str(int(created.timestamp()))]
    texts += ["2026-03-01", "3/1/26 2:05 PM", "46082,5", "2026/03/01 14:05", "90s", "1h30m", "1.5 d", "0"]
    return [text.encode() for text in texts]


def check(data):
    for value in json_values(data):
        check_payload_time(value)
        if type(value) in (str, int, float, bool):
            check_cell(value)
    check_duration(text := data.decode(errors="surrogateescape"))
    check_flag(text)
    check_reading_back(datetime(2000, 1, 1, tzinfo=UTC) + timedelta(seconds=int.from_bytes(data[-4:]) // 2))


def check_payload_time(value):
    converted(values.day, value)
    for convert in (values.instant, values.unix_time):
        if moment := converted(convert, value):
            assert moment.utcoffset() == timedelta()
            assert all(values.instant(moment.astimezone(zone).isoformat()) == moment for zone in ZONES)


def check_cell(cell):
    for conventions in (DAY_FIRST, MONTH_FIRST):
        if text := in_export(cell, "time", conventions):
            assert in_export(text, "time", conventions) == text
            if clock := re.search(r"\s(\d+):\d\d(:\d\d)?\s*[AP]M", str(cell)):
                assert int(clock[1]) <= 12 or int(clock[1]) == datetime.fromisoformat(text).hour


def from_flag(parse, *arguments, **options):
    try:
        return parse(*arguments, "--flag", **options)
    except UsageError as error:
        refusal = str(error)
    assert refusal.startswith("--flag is "), refusal
    assert refusal.encode()
    return None


def check_duration(text):
    if (length := from_flag(durations.duration, text)) is not None:
        parts = re.findall(r"([\d.]+)\s*([smhdw])", text.lower())
        expected = min(sum(float(amount) * SECONDS[unit] for amount, unit in parts), 100 * 365 * 86400)
        assert length == timedelta(seconds=expected)


def check_flag(text):
    for zone in ZONES:
        if start := from_flag(durations.moment, text, zone):
            assert start <= from_flag(durations.moment, text, zone, end=True) <= start + timedelta(hours=25)
            assert values.instant(start.isoformat()) == start


def check_reading_back(moment):
    naive = moment.replace(tzinfo=None)
    serial = (naive - datetime(1899, 12, 30)) / timedelta(days=1)  # noqa: DTZ001
    for cell in (f"{naive:%d/%m/%Y %H:%M:%S}", f"{naive:%Y/%m/%d %H:%M:%S}", naive, serial):
        assert in_export(cell, "time", DAY_FIRST) == naive.isoformat()
    assert in_export(f"{naive:%m/%d/%y %I:%M:%S %p}", "time", MONTH_FIRST) == naive.isoformat()
    assert values.unix_time(moment.timestamp()) == moment
    assert durations.moment(f"{naive:%d/%m/%Y %H:%M:%S}", UTC, "--flag") == moment
