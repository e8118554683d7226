"""Import the CSV files and workbooks that a platform's dashboard exports.

A file is first surveyed to its end and copied to a temporary file, because only the whole file shows how its dates and
amounts are written, and whether it must be refused. Then its rows are mapped and written in batches.
"""

import pickle
import re
import tempfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import IO, Any

from msgspec.structs import replace

from kiwisync.engine import writing
from kiwisync.engine.run import Run
from kiwisync.errors import UsageError
from kiwisync.files.tables import Table
from kiwisync.mapping import accents, sheets
from kiwisync.mapping.conventions import Ambiguous, Survey
from kiwisync.model.records import Document, Record, Rejected
from kiwisync.platforms import PLATFORMS
from kiwisync.summary import counted

_BATCH = 2000
_PLATFORM_OF = {export.kind: platform.name for platform in PLATFORMS.values() for export in platform.exports}
_EXPORTS = [export for platform in PLATFORMS.values() for export in platform.exports]
_Row = tuple[int, dict[str, Any] | str]
"""A row is its line number with its cells by key, or with its text if it does not fit the columns."""


@dataclass
class Sheet:
    name: str
    reader: sheets.Reader
    spool: IO[bytes]
    rows: int = 0
    conventions: sheets.Conventions = field(default_factory=sheets.Conventions)
    made_after: str = ""
    cut_short: set[int] = field(default_factory=set)
    messages: list[str] = field(default_factory=list)

    @property
    def platform(self) -> str:
        return _PLATFORM_OF[self.reader.export.kind]


def score(header: Sequence[Any]) -> int:
    return sheets.recognise(_EXPORTS, header)[0]


def survey_all(tables: Iterable[Table], stack: ExitStack, now: datetime) -> list[Sheet]:
    """Survey the tables of one file.

    A sheet that lacks a required column, such as a seller's own summary, is an error only if no other sheet is usable.
    """
    found, lacking = [], []
    for table in tables:
        export = sheets.recognise(_EXPORTS, table.header)[1]
        assert export is not None
        reader = sheets.Reader(export, table.header)
        if damaged := [cell for cell in reader.header if accents.is_beyond_repair(str(cell))]:
            raise UsageError(
                f"A spreadsheet has destroyed the accents of {table.name}, as in the column `{damaged[0]}`. "
                "Import the file as it was downloaded."
            )
        if missing := [f"`{export.columns[key].headers[0]}`" for key in export.required if key not in reader.places]:
            lacking.append(
                f"{table.name} looks like an export of {export.noun}s, but has no column {' or '.join(missing)}"
            )
        else:
            spool = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            found.append(_survey(table, Sheet(table.name, reader, spool), now))
    if lacking and not found:
        raise UsageError(f"{lacking[0]}. Put it back under that name, or export the file again.")
    if found:
        found[0].messages += [f"{text}, so it was left out." for text in lacking]
    return found


def _survey(table: Table, sheet: Sheet, now: datetime) -> Sheet:
    reader, survey = sheet.reader, Survey(sheet.reader, now)
    last_column = max(reader.places.values())
    batch: list[_Row] = []
    notes: list[_Row] = []
    """These lines are not data. After the last row they are notes, but between rows they may be damaged rows."""
    for line, row in table.rows:
        filled = row if isinstance(row, str) else reader.filled(row)
        if isinstance(filled, dict) and (not filled or reader.is_header(filled)):
            continue
        if isinstance(filled, dict) and not reader.is_data(filled):
            notes.append((line, _as_text(filled)))
            continue
        if isinstance(filled, dict):
            survey.see(line, filled)
            if table.is_text and len(row) <= last_column:
                sheet.cut_short.add(line)
        batch += [*notes, (line, filled)]
        notes.clear()
        if len(batch) >= _BATCH:
            _spool(sheet, batch)
    _spool(sheet, batch)
    # Some programs leave out the empty cells at the end of every row, and then short rows are normal.
    if len(sheet.cut_short) > sheet.rows / 2:
        sheet.cut_short.clear()
    if first_line := survey.decimal_points.first_line_without():
        raise UsageError(
            f"The amounts of {sheet.name} have lost their decimal points, as in line {first_line}: not even the fees "
            "have cents. A spreadsheet set to Brazil takes 58.49 for 5849, and that cannot be undone. Import the file "
            "as it was downloaded, or export it again."
        )
    try:
        sheet.conventions = survey.conventions()
    except Ambiguous as cause:
        advice = "Import the file as it was downloaded, or format its dates like 2026-03-31 14:05 and save it again."
        raise UsageError(f"The dates of {sheet.name} cannot be trusted: {cause}. {advice}") from None
    sheet.made_after = max(survey.latest(sheet.conventions).isoformat(), _time_in_name(sheet.name, now))
    sheet.messages += [f"{sheet.name} {caveat}." for caveat in reader.export.caveats(reader.headers)]
    if survey.is_assumed:
        sheet.messages.append(
            f"The dates of {sheet.name} were read with the day first. None has a day above 12 to confirm that."
        )
    if notes and not sheet.rows:
        raise UsageError(f"No line of {sheet.name} reads as a {reader.export.noun}. Export the file again.")
    if notes:
        sheet.messages.append(f"Took the end of {sheet.name}, from line {notes[0][0]}, for notes, and left it out.")
    return sheet


def _as_text(filled: dict[str, Any]) -> str:
    return "\t".join(map(str, filled.values()))


def _spool(sheet: Sheet, batch: list[_Row]) -> None:
    pickle.dump(batch, sheet.spool)
    sheet.rows += len(batch)
    batch.clear()


def _time_in_name(name: str, now: datetime) -> str:
    """Return the time of the download, which its file name gives in Unix milliseconds, or an empty string."""
    stamp = re.search(r"_(1\d{9})\d{3}\b", Path(name).name)
    return min(datetime.fromtimestamp(int(stamp[1]), UTC), now).isoformat() if stamp else ""


def load(run: Run, sheet: Sheet, is_stopped: Callable[[], bool]) -> None:
    lost: Counter[str] = Counter()
    for done, batch in _batches(sheet):
        if is_stopped():
            return
        run.progress(done, sheet.rows)
        mapped = [(row[0], item) for row in batch for item in _mapped(run, sheet, row, lost)]
        writing.write(run, _reject_id_clashes(sheet, mapped), origin="file")
    for message in sheet.messages:
        run.messages.say(message)
    if lost:
        columns = ", ".join(f"{header} {number:,}" for header, number in lost.most_common())
        run.messages.say(
            f"A spreadsheet has destroyed {counted(lost.total(), 'value')} of {sheet.name}, as by rounding a "
            f"long number to 5,5E+12 ({columns}). None was stored. The file as it was downloaded has them."
        )


def _reject_id_clashes(sheet: Sheet, mapped: list[tuple[int, Record | Rejected]]) -> list[Record | Rejected]:
    """Reject rows that differ from another with the same id, and prefer the one whose subscription is active.

    Where an export has no ids, they are made from buyer, product and start. So two payments in one minute clash.
    """
    if sheet.reader.export.has_ids:
        return [item for _, item in mapped]
    records = [(line, item) for line, item in mapped if isinstance(item, Record)]
    records.sort(key=lambda it: (it[1].row.get("status") == "active", it[1].row.get("status") != "canceled", -it[0]))
    kept = {record.id: (line, record) for line, record in records}
    items: list[Record | Rejected] = []
    for line, item in mapped:
        if isinstance(item, Record) and item.row != kept[item.id][1].row:
            reason = f"line {line} of {sheet.name} has the buyer, product and start of line {kept[item.id][0]}"
            item = Rejected(None, reason, item.payload.unpacked())
        items.append(item)
    return items


def _batches(sheet: Sheet) -> Iterator[tuple[int, list[_Row]]]:
    sheet.spool.seek(0)
    done = 0
    while done < sheet.rows:
        batch = pickle.load(sheet.spool)
        yield done, batch
        done += len(batch)


def _mapped(run: Run, sheet: Sheet, row: _Row, lost: Counter[str]) -> Iterator[Record | Rejected]:
    (line, filled), export = row, sheet.reader.export
    place = f"line {line} of {sheet.name}"
    if isinstance(filled, str) or line in sheet.cut_short:
        text = filled if isinstance(filled, str) else _as_text(filled)
        yield Rejected(None, f"{place} does not fit the columns of a {export.noun}", Document(export.kind, text))
        return
    payload, headers = sheet.reader.payload(filled, sheet.conventions)
    lost.update(headers)
    for item in run.map(Document(export.kind, payload | {sheets.MADE_AFTER: sheet.made_after})):
        if isinstance(item, Rejected):
            key, _, rest = item.reason.partition(" ")
            reason = f"`{sheet.reader.headers[key]}` {rest}" if key in sheet.reader.headers else item.reason
            item = replace(item, id=export.id_of(payload), reason=f"in {place}, {reason}")
        yield item
