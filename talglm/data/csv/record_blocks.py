"""Cuts one task's stretch of a file into blocks of whole records."""

import contextlib
import csv
import io
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from talglm._types import Array
from talglm.data.csv import quotes, suspicious_lines, text_bytes
from talglm.data.csv.cells import Evidence, Reading
from talglm.data.csv.dialect import Dialect
from talglm.data.csv.text_bytes import MalformedError
from talglm.data.files.listing import File

BLOCK_BYTES = 16 << 20
PROBE_BYTES, ARROW_BYTES = 1 << 16, 1 << 20  # the second stays in the processor's cache
_LONGEST_RECORD = 64 << 20


@dataclass
class Parsed:
    """What a task reports."""

    start: int
    end: int
    lines: int = 0
    sizes: list[int] = field(default_factory=list)  # of its tables
    is_held: bool = True
    readings: dict[str, set[Reading]] = field(default_factory=dict)
    types: dict[str, set[pa.DataType]] = field(default_factory=dict)
    evidence: dict[str, Evidence] = field(default_factory=dict)
    remarks: dict[tuple[str, str], str] = field(default_factory=dict)  # by column and kind
    impossible: dict[str, str] = field(default_factory=dict)  # by column, a date that is none
    total: str = ""  # the last row, if it looks like a sum of the others
    n_records: int = 0  # rows, and whatever was skipped
    n_to_last_filled: int = 0  # of those records, up to the last that is more than an empty line
    has_headers: bool = False  # repeats of the header were skipped
    has_commas: bool = False  # some cell has a decimal comma
    is_searched: bool = True  # for such a cell, in every block
    has_joined_rows: bool = False  # quoted cells hold what look like rows
    foreign: str = ""  # a label that is not ASCII
    fault: tuple[str, int] | None = None  # and how many lines come before it
    undecoded: bytes = b""  # that are not in the encoding


@dataclass(frozen=True)
class Stretch:
    """The records that begin from `start` to before `end`."""

    file: File
    dialect: Dialect
    start: int
    end: float
    is_aligned: bool  # a record is known to begin at `start`

    def _fault(self, error: MalformedError, content: bytes, parsed: Parsed) -> tuple[str, int]:
        """Return what is wrong in the next content, and how many of the part's lines are before that."""
        problem = error.problem
        if not self.dialect.escape and b'\\"' in content and quotes.ESCAPE_ADVICE not in problem:
            problem += f". {quotes.ESCAPE_ADVICE}"
        return problem, parsed.lines + content.count(self.dialect.newline, 0, error.at)

    @contextlib.contextmanager
    def _stream(self, parsed: Parsed) -> Iterator[Any]:
        """At the first record."""
        with text_bytes.raw(self.file) as handle:
            if self.dialect.is_splittable:
                handle.seek(self.start - (not self.is_aligned))
                if not self.is_aligned:
                    _skip_line(handle, self.dialect.newline)
                parsed.start = parsed.end = handle.tell()
                yield handle
                return
            stream = text_bytes.decompressed(handle, self.file)
            if text_bytes.is_wide(self.dialect.encoding):
                stream = text_bytes.as_utf8(stream, self.dialect.encoding)
            stream.read(self.start)
            yield stream

    def _blocks(self, parsed: Parsed) -> Iterator[tuple[bytes, bool]]:
        """Yield blocks of whole records, each with whether a record of it has a line break inside."""
        content, is_over = b"", False
        with self._stream(parsed) as stream:
            while (left := self.end - parsed.end) > 0 and not is_over:
                try:
                    size = len(content)
                    content += bytes(stream.read(max(int(min(left, BLOCK_BYTES)) + PROBE_BYTES, size)))
                    content = quotes.masked(content) if self.dialect.escape == "\\" else content
                    is_over = len(content) == size
                    ends, inner_breaks = self._record_ends(content, left, is_whole=is_over)
                except MalformedError as error:
                    parsed.fault = self._fault(error, content, parsed)
                    return
                except UnicodeError as error:
                    problem = f"from about here the text is not {self.dialect.encoding} ({error})"
                    parsed.fault = problem, parsed.lines
                    return
                if len(ends):
                    block, content = content[: ends[-1]], content[ends[-1] :]
                    yield block, bool(inner_breaks)
                    self._count(block, ends, inner_breaks, parsed)

    def _record_ends(self, content: bytes, left: float, *, is_whole: bool) -> tuple[Array, list[int]]:
        """Return the ends of the records that begin in the first `left` bytes, and some breaks in them."""
        sep, newline = self.dialect.sep, self.dialect.newline
        try:
            ends, inner_breaks = quotes.record_ends(content, sep, newline, is_whole=is_whole)
        except MalformedError as error:
            if error.at < left:
                raise
            content, is_whole = content[: error.at], False  # it is the next task's to report
            ends, inner_breaks = quotes.record_ends(content, sep, newline, is_whole=False)
        if is_whole and len(content) > ends.max(initial=0):
            ends = np.append(ends, len(content))
        ends = ends[: int(np.searchsorted(ends, left)) + 1]
        if not len(ends) and len(content) > _LONGEST_RECORD:
            raise MalformedError("a quote is never closed, or the line is over 64 MB long", 0)
        # Arrow would take several bytes for each cell of a long record, before it counted them.
        for number in np.flatnonzero(np.diff(ends, prepend=0) > ARROW_BYTES):
            start = int(ends[number - 1]) if number else 0
            n_cells = quotes.count_cells(content[start : ends[number]], sep)
            if n_cells > len(self.dialect.names):
                raise odd_row_error(
                    self.dialect, n_cells, content[start : start + 80].decode(errors="replace"), start
                )
        last = ends.max(initial=0)
        return ends, [at for at in inner_breaks if at < last]

    def _count(self, block: bytes, ends: Array, inner_breaks: list[int], parsed: Parsed) -> None:
        """Add a block that has been parsed to the report."""
        if inner_breaks:
            parsed.has_joined_rows |= suspicious_lines.joins_rows(block, ends, inner_breaks, self.dialect)
        if filled := len(block.rstrip(b" \r\n\x1a\0")):
            parsed.n_to_last_filled = parsed.n_records + int(np.searchsorted(ends, filled)) + 1
        parsed.n_records += len(ends)
        parsed.lines += block.count(self.dialect.newline) if inner_breaks else len(ends)
        parsed.end += len(block)

    def line_of(self, column: str, cell: str) -> int:
        """Of the first such cell, from zero. It is slow, and only for an error's message."""
        parsed, at = Parsed(self.start, self.start), self.dialect.names.index(column)
        for block, _ in self._blocks(parsed):
            lines = io.TextIOWrapper(io.BytesIO(block), self.dialect.stored_encoding, "replace", newline="")
            reader = csv.reader(lines, delimiter=self.dialect.sep)
            before = 0
            for record in text_bytes.readable(reader):
                if record[at : at + 1] == [cell]:
                    return parsed.lines + before
                before = reader.line_num
        return 0


def _skip_line(handle: Any, newline: bytes) -> None:
    """Move past the next line break, unless the line is too long to be read anyway."""
    limit = handle.tell() + 2 * _LONGEST_RECORD
    while handle.tell() < limit and (head := handle.read(PROBE_BYTES)):
        if newline in head:
            handle.seek(head.index(newline) + 1 - len(head), io.SEEK_CUR)
            return


def odd_row_error(dialect: Dialect, n_cells: int, text: str, at: int) -> MalformedError:
    others = "the header has" if dialect.lines_before else "other rows have"
    return MalformedError(
        f"there are {n_cells} cells where {others} {len(dialect.names)}, in {text[:80]!r}. Mend or remove "
        f"that line. If cells are not divided by {dialect.sep!r}, use talglm.read_csv(path, sep=...)",
        at,
    )
