"""Remembers what parsing has shown of each CSV file, so that a later run need not open one that is unchanged.

The notes hold each part's report, and no decision. The columns are settled afresh from the reports of all the
files, old and new, just as if all had been parsed.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import pyarrow as pa

from talglm.data.csv.cell_values.cells import Reading
from talglm.data.csv.cell_values.evidence import Evidence
from talglm.data.csv.head.dialect import Dialect, dialect_of
from talglm.data.csv.how_read import HowRead
from talglm.data.csv.options import CsvData
from talglm.data.csv.parsed_files import ParsedFile, ParsedPart
from talglm.data.csv.parts.file_parts import FilePart
from talglm.data.csv.parts.part_reports import PartReport
from talglm.data.files.identity import Listing, digest
from talglm.data.files.listing import File
from talglm.data.files.notes import Notebook, NotePage, arrow_from, arrow_note


class CsvNotes:
    """What is known of some files without opening them. Without a notebook, that is nothing."""

    def __init__(self, notebook: Notebook | None, listing: Listing, data: CsvData, how_read: HowRead) -> None:
        self._notebook = notebook
        self._listing = listing
        self._data = data
        self._how_read = how_read
        self._options = digest(data.given, how_read)
        self._heads = NotePage(notebook, listing, self._options)
        self._parts = NotePage(None, listing)  # until the columns are known

    def dialect_of(self, file: File) -> Dialect | None:
        """Return how the file is written, or None if it has no text."""
        note = self._heads.get(file)
        if note:
            return _dialect_from(note)
        dialect = dialect_of(file, self._data, self._how_read)
        if dialect:
            self._heads.put(file, _dialect_note(dialect))
        return dialect

    def recall(self, files: Sequence[Sequence[FilePart]]) -> list[ParsedPart]:
        """Return the parts of all the files. A file with notes has those, parsed, in place of its own."""
        columns = {column for first, *_ in files for column in first.columns.items()}
        date_columns = {column for first, *_ in files for column in first.date_columns}
        self._parts = NotePage(
            self._notebook, self._listing, self._options, sorted(columns), sorted(date_columns)
        )
        parsed: list[ParsedPart] = []
        for parts in files:
            notes = self._parts.get(parts[0].file)
            if notes:
                parsed += [_part_from(note, parts[0]) for note in notes]
            else:
                parsed += map(ParsedPart, parts)
        return parsed

    def keep(self, files: Iterable[ParsedFile]) -> None:
        """Write down the heads, and the parts of these files, whose columns are settled."""
        if not self._notebook:
            return
        for file in files:
            if any(parsed.tables is not None for parsed in file.parts):  # the others came from the notes
                self._parts.put(file.parts[0].part.file, [_part_note(parsed) for parsed in file.parts])
        self._heads.save()
        self._parts.save()


def _dialect_note(dialect: Dialect) -> dict[str, Any]:
    return vars(dialect) | {"newline": dialect.newline.decode()}


def _dialect_from(note: dict[str, Any]) -> Dialect:
    """Return the dialect that `_dialect_note` was given."""
    restored = {
        "newline": note["newline"].encode(),
        "names": tuple(note["names"]),
        "header": tuple(note["header"]),
    }
    return Dialect(**note | restored)


def _part_note(parsed: ParsedPart) -> dict[str, Any]:
    """Return, as JSON, where a part lies, how it was parsed, and its report."""
    part, report = parsed.part, parsed.report
    plain_report = vars(report) | {
        "readings": {column: sorted(readings) for column, readings in report.readings.items()},
        "types": {column: sorted(map(_type_note, kinds)) for column, kinds in report.types.items()},
        "evidence": {column: _evidence_note(evidence) for column, evidence in report.evidence.items()},
        "remarks": list(report.remarks.items()),
        "undecoded": report.undecoded.hex(),
    }
    return {
        "range": {name: getattr(part, name) for name in ("start", "end", "is_aligned", "seeks_commas")},
        "dialect": _dialect_note(part.dialect),
        "report": plain_report,
    }


def _part_from(note: dict[str, Any], first: FilePart) -> ParsedPart:
    """Return the part that a note describes, which holds no rows. `first` is the first part of its file."""
    plain = note["report"]
    restored = {
        "readings": {column: {Reading(*each) for each in used} for column, used in plain["readings"].items()},
        "types": {column: set(map(_type_from, kinds)) for column, kinds in plain["types"].items()},
        "evidence": {column: _evidence_from(evidence) for column, evidence in plain["evidence"].items()},
        "remarks": {tuple(topic): remark for topic, remark in plain["remarks"]},
        "undecoded": bytes.fromhex(plain["undecoded"]),
        "is_held": False,
    }
    part = replace(first, dialect=_dialect_from(note["dialect"]), **note["range"])
    return ParsedPart(part, PartReport(**plain | restored), is_due=False)


def _evidence_note(evidence: Evidence) -> list[Any]:
    counts, examples = list(evidence.counts.items()), list(evidence.examples.items())
    return [counts, examples, sorted(evidence.words), evidence.n_distinct, sorted(evidence.short_dates)]


def _evidence_from(note: list[Any]) -> Evidence:
    """Return the evidence that `_evidence_note` was given."""
    counts, examples, words, n_distinct, short_dates = note
    return Evidence(
        counts={tuple(form): count for form, count in counts},
        examples={tuple(form): cell for form, cell in examples},
        words=frozenset(words),
        n_distinct=n_distinct,
        short_dates=frozenset(map(tuple, short_dates)),
    )


@cache
def _type_note(kind: pa.DataType) -> str:
    return arrow_note(pa.schema([("", kind)]).empty_table())


@cache
def _type_from(note: str) -> pa.DataType:
    return arrow_from(note).schema.types[0]
