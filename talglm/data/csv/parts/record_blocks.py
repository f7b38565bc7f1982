"""Cuts one task's range of a file into blocks of whole records.

A *record* is a line, or several lines if a quoted cell holds line breaks.
"""

import contextlib
import csv
import io
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from talglm._types import Array
from talglm.data.csv.head import quotes, text_bytes
from talglm.data.csv.head.dialect import Dialect
from talglm.data.csv.head.text_bytes import MalformedError
from talglm.data.csv.parts import suspicious_lines
from talglm.data.csv.parts.part_reports import ParseFault, PartReport
from talglm.data.files.listing import File

BLOCK_BYTES = 16 << 20  # about the most that is parsed at once
PROBE_BYTES = 1 << 16  # a short look ahead: for the end of a record, or at the first rows of a block
ARROW_BYTES = 1 << 20  # Arrow's own blocks, which stay in the processor's cache
_LONGEST_RECORD = 64 << 20  # bytes; without a limit, one open quote would draw the whole file into memory


@dataclass(frozen=True)
class RecordRange:
    """The records of a file that begin at byte `start` or later, and before byte `end`."""

    file: File
    dialect: Dialect
    start: int
    end: float  # infinite for the last range
    is_aligned: bool  # a record is known to begin at `start`

    def blocks(self, report: PartReport) -> Iterator[tuple[bytes, bool]]:
        """Yield blocks of whole records, each with whether a record of it has a line break inside.

        A block is counted in the report once the caller has come back for the next. A fault ends the blocks.
        """
        content = b""  # that is read, and not yet part of a block
        is_at_end = False
        with self._open_at_first_record(report) as stream:
            while report.end < self.end and not is_at_end:
                bytes_left = self.end - report.end
                n_held = len(content)
                # A record that is longer than a block doubles the read each time.
                n_wanted = max(int(min(bytes_left, BLOCK_BYTES)) + PROBE_BYTES, n_held)
                try:
                    content += bytes(stream.read(n_wanted))
                    if self.dialect.escape == "\\":
                        content = quotes.masked(content)
                    is_at_end = len(content) == n_held
                    ends, inner_breaks = self._record_ends(content, bytes_left, is_whole=is_at_end)
                except MalformedError as error:
                    report.fault = self.fault_of(error, content, report)
                    return
                except UnicodeError as error:
                    problem = f"from about here the text is not {self.dialect.encoding} ({error})"
                    report.fault = ParseFault(problem, report.n_lines)
                    return
                if len(ends):
                    block = content[: ends[-1]]
                    content = content[ends[-1] :]
                    yield block, bool(inner_breaks)
                    self._count(block, ends, inner_breaks, report)

    def fault_of(self, error: MalformedError, content: bytes, report: PartReport) -> ParseFault:
        """Return the fault for an error in the content that follows what the report has counted."""
        problem = error.problem
        if not self.dialect.escape and b'\\"' in content and quotes.ESCAPE_ADVICE not in problem:
            problem += f". {quotes.ESCAPE_ADVICE}"
        return ParseFault(problem, report.n_lines + content.count(self.dialect.newline, 0, error.at))

    @contextlib.contextmanager
    def _open_at_first_record(self, report: PartReport) -> Iterator[Any]:
        """Give the file's bytes from the first record on. Unless aligned, assume that a line begins one."""
        with text_bytes.open_raw(self.file) as handle:
            if self.dialect.is_splittable:
                if self.is_aligned:
                    handle.seek(self.start)
                else:
                    handle.seek(self.start - 1)  # so that a line which begins just at `start` is kept
                    _skip_line(handle, self.dialect.newline)
                report.start = report.end = handle.tell()
                yield handle
                return
            stream = text_bytes.decompressed(handle, self.file)
            if text_bytes.is_wide(self.dialect.encoding):
                stream = text_bytes.as_utf8(stream, self.dialect.encoding)
            stream.read(self.start)
            yield stream

    def _record_ends(self, content: bytes, bytes_left: float, *, is_whole: bool) -> tuple[Array, list[int]]:
        """Return the ends of the records that begin in the first `bytes_left` bytes, and some breaks in them.

        The content `is_whole` if the file ends with it.
        """
        sep = self.dialect.sep
        newline = self.dialect.newline
        try:
            ends, inner_breaks = quotes.record_ends(content, sep, newline, is_whole=is_whole)
        except MalformedError as error:
            if error.at < bytes_left:
                raise
            content = content[: error.at]  # the fault is the next task's to report
            is_whole = False
            ends, inner_breaks = quotes.record_ends(content, sep, newline, is_whole=False)
        if is_whole and len(content) > ends.max(initial=0):  # the last line has no line break
            ends = np.append(ends, len(content))
        ends = ends[: int(np.searchsorted(ends, bytes_left)) + 1]
        if not len(ends) and len(content) > _LONGEST_RECORD:
            raise MalformedError("a quote is never closed, or the line is over 64 MB long", 0)
        self._check_long_records(content, ends)
        last = ends.max(initial=0)
        return ends, [at for at in inner_breaks if at < last]

    def _check_long_records(self, content: bytes, ends: Array) -> None:
        """Refuse a long record with too many cells. Arrow would take several bytes for each cell first."""
        for number in np.flatnonzero(np.diff(ends, prepend=0) > ARROW_BYTES):
            start = int(ends[number - 1]) if number else 0
            n_cells = quotes.count_cells(content[start : ends[number]], self.dialect.sep)
            if n_cells > len(self.dialect.names):
                beginning = content[start : start + 80].decode(errors="replace")
                raise odd_row_error(self.dialect, n_cells, beginning, start)

    def _count(self, block: bytes, ends: Array, inner_breaks: list[int], report: PartReport) -> None:
        """Add the bytes, lines and records of a block that has been parsed to the report."""
        if inner_breaks:
            report.has_joined_rows |= suspicious_lines.joins_rows(block, ends, inner_breaks, self.dialect)
        n_filled_bytes = len(block.rstrip(b" \r\n\x1a\0"))
        if n_filled_bytes:
            report.n_to_last_filled = report.n_records + int(np.searchsorted(ends, n_filled_bytes)) + 1
        report.n_records += len(ends)
        report.n_lines += block.count(self.dialect.newline) if inner_breaks else len(ends)
        report.end += len(block)

    def line_of(self, column: str, cell: str) -> int:
        """Return how many of the range's lines come before the first such cell, or zero if there is none.

        It is slow, and only for an error's message.
        """
        report = PartReport(self.start, self.start)
        at = self.dialect.names.index(column)
        for block, _ in self.blocks(report):
            lines = io.TextIOWrapper(io.BytesIO(block), self.dialect.stored_encoding, "replace", newline="")
            reader = csv.reader(lines, delimiter=self.dialect.sep)
            lines_before = 0
            for record in text_bytes.readable_records(reader):
                if record[at : at + 1] == [cell]:
                    return report.n_lines + lines_before
                lines_before = reader.line_num
        return 0


def _skip_line(handle: Any, newline: bytes) -> None:
    """Move past the next line break, unless the line is too long to be read anyway."""
    limit = handle.tell() + 2 * _LONGEST_RECORD
    while handle.tell() < limit:
        content = handle.read(PROBE_BYTES)
        if not content:
            return
        if newline in content:
            handle.seek(content.index(newline) + 1 - len(content), io.SEEK_CUR)
            return


def odd_row_error(dialect: Dialect, n_cells: int, text: str, at: int) -> MalformedError:
    """Return the error for a record, at this byte of its block, that has too many or too few cells."""
    others = "the header has" if dialect.lines_before else "other rows have"
    return MalformedError(
        f"there are {n_cells} cells where {others} {len(dialect.names)}, in {text[:80]!r}. Mend or remove "
        f"that line. If cells are not divided by {dialect.sep!r}, use talglm.read_csv(path, sep=...)",
        at,
    )
