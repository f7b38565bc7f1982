"""Puts the reports of a file's parts together, and marks the parts that must be parsed again."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from talglm.data.csv.cell_values.cell_forms import WORD
from talglm.data.csv.cell_values.cells import Reading
from talglm.data.csv.cell_values.evidence import Evidence
from talglm.data.csv.head.dialect import Dialect, code_page
from talglm.data.csv.how_read import HowRead
from talglm.data.csv.parts.file_parts import FilePart
from talglm.data.csv.parts.part_reports import PartReport
from talglm.errors import DataError
from talglm.storage import Location


@dataclass
class ParsedPart:
    """A part of a file, with what its latest parsing has given."""

    part: FilePart
    report: PartReport = field(default_factory=PartReport)
    tables: Any = None  # a list of stored tables, or on a cluster its future
    is_due: bool = True  # it has yet to be parsed, or to be parsed again

    def parse_again(self, **changes: Any) -> None:
        """Mark the part as due, with new values for some of its fields."""
        self.part = replace(self.part, **changes)
        self.is_due = True

    def release(self) -> None:
        """Give back the memory of the tables, here or on the workers."""
        tables = self.tables
        self.tables = None
        if isinstance(tables, list):
            tables.clear()
        elif tables is not None:
            tables.release()


@dataclass(frozen=True)
class ParsedFile:
    """The parts of one file, in order. Its evidence is cached, so make a new one after parsing again."""

    parts: list[ParsedPart]

    @property
    def dialect(self) -> Dialect:
        """How the file is written."""
        return self.parts[0].part.dialect

    @property
    def location(self) -> Location:
        """Where the file is."""
        return self.parts[0].part.file.location

    @cached_property
    def evidence(self) -> dict[str, Evidence]:
        """The evidence of each column in use that the file stores."""
        return {column: evidence_of(self.parts, column) for column in self.parts[0].part.columns}

    @cached_property
    def evidence_of_values(self) -> Evidence:
        """The evidence of all those columns together, but for any that has words."""
        return Evidence.total(evidence for evidence in self.evidence.values() if WORD not in evidence.counts)

    @property
    def has_commas(self) -> bool:
        """Whether a decimal comma was found in any cell."""
        return any(parsed.report.has_commas for parsed in self.parts)

    @property
    def has_gaps(self) -> bool:
        """Whether the file has records that gave no row, other than empty lines at its end."""
        n_records = n_to_last_filled = n_rows = 0
        for parsed in self.parts:
            if parsed.report.n_to_last_filled:
                n_to_last_filled = n_records + parsed.report.n_to_last_filled
            n_records += parsed.report.n_records
            n_rows += sum(parsed.report.sizes)
        return n_to_last_filled > n_rows

    def confirm_layout(self, how_read: HowRead) -> bool:
        """Return whether each part began where the one before it ended, and could be decoded.

        Any other is marked to be parsed again. A fault is raised as a DataError only once all the parts
        before it line up, since a part that began inside quotes sees faults that are not there.
        """
        is_lined_up = True
        for before, parsed in zip([None, *self.parts], self.parts, strict=False):
            report = parsed.report
            if before and report.start != before.report.end:
                if not before.report.fault:
                    parsed.parse_again(start=before.report.end, is_aligned=True)
                is_lined_up = False
            elif is_lined_up and report.undecoded and self._may_have_code_page():
                self._switch_to_code_page(report.undecoded, how_read)
                return False
            elif is_lined_up and report.fault:
                raise DataError(f"{self._place(parsed, report.fault.lines_before)}: {report.fault.problem}.")
        return is_lined_up

    def _may_have_code_page(self) -> bool:
        """Return whether UTF-8 is only an assumption, which no label has confirmed."""
        return self.dialect.is_plain and not any(parsed.report.non_ascii_label for parsed in self.parts)

    def _switch_to_code_page(self, undecoded: bytes, how_read: HowRead) -> None:
        """Mark every part to be parsed again, in the code page that these bytes suggest."""
        encoding, is_guessed = code_page(self.parts[0].part.file, undecoded, how_read)
        dialect = replace(self.dialect, encoding=encoding, is_guessed=is_guessed, is_plain=False)
        for parsed in self.parts:
            parsed.parse_again(dialect=dialect)

    def confirm_comma_search(self) -> bool:
        """Return whether the file has had any search for decimal commas that it needs. If not, mark it."""
        needs_search = any(evidence.has_unsure_point for evidence in self.evidence.values())
        if not needs_search or self.has_commas:
            return True
        unsearched = [parsed for parsed in self.parts if not parsed.report.is_searched]
        for parsed in unsearched:
            parsed.parse_again(seeks_commas=True)
        return not unsearched

    def impose(self, column: str, reading: Reading) -> None:
        """Tell every part the column's settled reading, and mark those that have read it otherwise."""
        for parsed in self.parts:
            impossible = parsed.report.impossible_dates.get(column)
            if impossible and reading.kind == "time":
                problem = "is no date that exists. Mend it, or leave it empty"
                raise self.cell_error(parsed, column, impossible, problem)
            is_right = all(used.serves_as(reading) for used in parsed.report.readings.get(column, ()))
            was_told = not parsed.is_due and parsed.part.readings.get(column) == reading
            if was_told and not is_right:  # parsing it again would give the same
                raise DataError(f"{self.location}: the cells of {column!r} are not all written alike.")
            parsed.part = replace(parsed.part, readings={**parsed.part.readings, column: reading})
            parsed.is_due |= not is_right

    def cell_error(self, parsed: ParsedPart, column: str, cell: str | None, problem: str) -> DataError:
        """Return an error that names the line of a cell in this part; or the part's first, without a cell."""
        if cell is None:
            return DataError(f"{self._place(parsed, 0)} or later, column {column!r}: a cell {problem}.")
        place = self._place(parsed, parsed.part.line_of(column, cell))
        return DataError(f"{place}, column {column!r}: {cell[:80]!r} {problem}.")

    def _place(self, parsed: ParsedPart, lines_before: int) -> str:
        """Return the file's name and a line's number, given how many lines of its part come before it."""
        in_earlier_parts = sum(
            other.report.n_lines for other in self.parts if other.part.end < parsed.part.end
        )
        line = self.dialect.lines_before + in_earlier_parts + lines_before + 1
        return f"{self.location}, line {line:,}"


def evidence_of(parts: Sequence[ParsedPart], column: str) -> Evidence:
    """Return the evidence of a column's cells in all these parts."""
    return Evidence.total(parsed.report.evidence.get(column, Evidence()) for parsed in parts)
