"""The task that parses one part of a file, from bytes to columns.

A task cannot know whether its first byte is inside quotes, or what the rest of a column holds. So it assumes
the likeliest, and reports what it has assumed. The source has it parse again if that turns out wrong.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field

import pyarrow as pa

from talglm.data.csv.cell_values.cells import Reading
from talglm.data.csv.head.text_bytes import MalformedError
from talglm.data.csv.options import CsvData
from talglm.data.csv.parts import suspicious_lines
from talglm.data.csv.parts.block_parser import BlockParser
from talglm.data.csv.parts.converter import ColumnConverter
from talglm.data.csv.parts.part_reports import PartReport
from talglm.data.csv.parts.record_blocks import RecordRange
from talglm.storage.spill import Spill, Stored, store

_MOST_HELD_BYTES = 256 << 20  # by one task on a worker. A file that gives more is parsed in every pass
_TAIL_BYTES = 4096  # at the end of a block, in which a row of totals is looked for


@dataclass(frozen=True)
class FilePart(RecordRange):
    """A range of a file's records, and which of their columns to read. Calling it runs its task."""

    data: CsvData
    columns: Mapping[str, tuple[str, ...]]  # each with its marks for a missing value
    date_columns: frozenset[str]  # in which such as 01JAN2020 is a date, and not a label
    readings: Mapping[str, Reading] = field(default_factory=dict)  # of the columns that are settled
    seeks_commas: bool = False  # in all columns, even if those in use leave no doubt in this part

    def __call__(self, spill: Spill | None, tick: Callable[[int], None]) -> tuple[PartReport, list[Stored]]:
        """Parse the part, and return its report and the tables to hold. `tick` counts rows as they come."""
        report = PartReport(self.start, self.start)
        held: list[Stored] = []
        for table in self.tables(report):
            report.sizes.append(table.num_rows)
            held.append(store(table, spill))
            if not spill and (not report.is_held or sum(stored.nbytes for stored in held) > _MOST_HELD_BYTES):
                report.is_held = False
                held = []
            tick(table.num_rows)
        return report, held

    def tables(self, report: PartReport) -> Iterator[pa.Table]:
        """Yield a table for each block that has rows, and fill in the report. A fault ends the tables."""
        converter = ColumnConverter(self.dialect, self.data, self.columns, self.date_columns, self.readings)
        parser = BlockParser(self.dialect, converter, report, seeks_commas=self.seeks_commas)
        for block, has_breaks in self.blocks(report):
            try:
                table = parser.table(block, has_breaks=has_breaks)
            except MalformedError as error:
                report.fault = self.fault_of(error, block, report)
                return
            if table.num_rows:
                tail = block[-_TAIL_BYTES:].decode(self.dialect.stored_encoding, "replace")
                report.total_row = suspicious_lines.total_in(tail, self.dialect.sep)
                yield table
