"""Converts the columns of one part's blocks, as far as that part's own cells say how."""

from collections.abc import Mapping
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from talglm.data.csv.cell_values.cell_forms import PLAIN_TIME, WHOLE
from talglm.data.csv.cell_values.cells import (
    Cells,
    ImpossibleDateError,
    Reading,
    iso_times,
    remark_on,
    shows_a_point,
    try_cast,
)
from talglm.data.csv.cell_values.column_reading import DoubtError, StyleContext, kind_of, reading_of
from talglm.data.csv.cell_values.evidence import Evidence
from talglm.data.csv.head.dialect import Dialect
from talglm.data.csv.options import CsvData
from talglm.data.csv.parts.part_reports import PartReport

_UNREAD = Reading("unread")  # serves as no other reading, so the part is parsed again
_DISTINCT_SAMPLE = 4096  # of a block's numbers, among which the distinct ones are counted


class _Converted(NamedTuple):
    """One column of one block."""

    values: pa.Array | None  # None if all cells are missing, or this block cannot say how to read them
    reading: Reading
    evidence: Evidence


class ColumnConverter:
    """Converts block after block, and remembers what each column has been so far."""

    def __init__(
        self,
        dialect: Dialect,
        data: CsvData,
        missing_marks: Mapping[str, tuple[str, ...]],
        date_columns: frozenset[str],
        settled: Mapping[str, Reading],
    ) -> None:
        self.missing_marks = missing_marks  # of each column in use
        self.arrow_types: dict[str, pa.DataType] = {}  # of the columns that Arrow may convert as it parses
        self._dialect = dialect
        self._data = data
        self._date_columns = date_columns
        self._settled = settled
        self._readings = dict(settled)  # and what earlier blocks have shown of the other columns
        # The first rows are all that a task knows of the rest of its file.
        self._context = StyleContext(dialect, has_commas="," in dialect.marks)

    @property
    def arrow_decimal_mark(self) -> str:
        """The decimal mark of the columns in `arrow_types`."""
        has_commas = any(self._readings[name].style == "," for name in self.arrow_types)
        return "," if has_commas else "."

    def forget_types(self) -> None:
        """Have Arrow give every column as text, until a block shows the types again."""
        self.arrow_types = {}

    def forget_integers(self) -> None:
        """Have Arrow give the columns of whole numbers as text, until a block shows their type again."""
        self.arrow_types = {name: kind for name, kind in self.arrow_types.items() if kind != pa.int64()}

    def convert(self, columns: dict[str, pa.Array], report: PartReport) -> dict[str, pa.Array]:
        """Return a block's columns as values, and add to the report how each was read."""
        result = {}
        if "" in columns:  # no column is in use, so this one only counts the rows
            result[""] = pa.nulls(len(columns[""]))
        for name in self.missing_marks:
            values, reading, evidence = self._convert_column(name, columns[name], report)
            result[name] = pa.nulls(len(columns[name])) if values is None else values
            if not evidence.counts:
                continue
            report.readings.setdefault(name, set()).add(reading)
            report.types.setdefault(name, set()).add(result[name].type)
            report.evidence[name] = Evidence.total([report.evidence.get(name, Evidence()), evidence])
            if values is not None:
                self._remember(name, values.type, reading, evidence)
        styles = {self._readings[name].style for name in self.arrow_types} - {""}
        if len(styles) > 1:  # Arrow takes one decimal mark for all columns
            self.forget_types()
        return result

    def _remember(self, name: str, kind: pa.DataType, reading: Reading, evidence: Evidence) -> None:
        """Keep a column's reading and type for the next block, unless its style was only assumed."""
        earlier = self._readings.get(name, _UNREAD)
        is_shown = (reading.kind, reading.style) in evidence.counts
        if reading.style and not is_shown and reading != earlier:
            return
        adds_nothing = reading.kind == earlier.kind and not reading.style
        if name not in self._settled and not adds_nothing:
            self._readings[name] = reading
        if reading.kind == "text" or kind == pa.int64() or reading.style in (".", ","):
            self.arrow_types[name] = kind

    def _convert_column(self, name: str, column: pa.Array, report: PartReport) -> _Converted:
        """Convert one column: by a plain cast if that works, and otherwise by looking at each cell."""
        n_values = len(column) - column.null_count
        if not n_values:
            return _Converted(None, _UNREAD, Evidence())
        earlier = self._readings.get(name)
        kind = self._given_kind(name) or (earlier.kind if earlier else None)
        if kind in (None, "number"):
            mark = earlier.style if earlier and earlier.style else self._data.decimal
            numbers = _plain_numbers(column, mark)
            if numbers is not None:
                _add_remark(report, name, "number", column)
                style = "" if numbers.type == pa.int64() else mark or "."
                form = ("number", style) if style else WHOLE
                n_distinct = len(numbers[:_DISTINCT_SAMPLE].unique())
                return _Converted(
                    numbers, Reading("number", style), Evidence({form: n_values}, n_distinct=n_distinct)
                )
        if kind == "time":
            times = iso_times(column)
            if times is not None:
                _add_remark(report, name, "time", column)
                return _Converted(times, Reading("time"), Evidence({PLAIN_TIME: n_values}))
        return self._convert_cells(name, column, report, is_text=kind == "text")

    def _given_kind(self, name: str) -> str | None:
        """Return the column's kind if it is settled, or if the user has given it."""
        return self._settled[name].kind if name in self._settled else self._data.types.get(name)

    def _convert_cells(self, name: str, column: pa.Array, report: PartReport, *, is_text: bool) -> _Converted:
        """Convert a column by the forms of its cells. `is_text` says that it is known to hold labels."""
        cells = Cells.of(
            column,
            self.missing_marks[name],
            has_blanks=not self._data.missing,
            year_first=bool(self._data.year_first),
            expects_dates=name in self._date_columns,
        )
        evidence = cells.evidence()
        try:
            kind = "text" if is_text else kind_of(name, evidence, self._given_kind(name))
            if kind == "text":
                return _Converted(self._labels(cells, report), Reading("text"), evidence)
            reading = self._reading(name, kind, evidence)
            _add_remark(report, name, kind, cells.clean)
            return _Converted(cells.values(reading), reading, evidence)
        except ImpossibleDateError as error:
            report.impossible_dates.setdefault(name, error.args[0])
        except DoubtError:  # the other parts may settle it
            pass
        return _Converted(None, _UNREAD, evidence)

    def _labels(self, cells: Cells, report: PartReport) -> pa.Array:
        """Return the cells as labels, and report the part's first label that is not ASCII."""
        labels = cells.labels(is_padded=self._dialect.is_padded, is_masked=self._dialect.escape == "\\")
        non_ascii = labels.dictionary.filter(pc.invert(pc.string_is_ascii(labels.dictionary)))
        if len(non_ascii) and not report.non_ascii_label:
            report.non_ascii_label = non_ascii[0].as_py()
        return labels

    def _reading(self, name: str, kind: str, evidence: Evidence) -> Reading:
        """Return a block's reading. The column's style so far counts as one more cell that shows it."""
        earlier = self._readings.get(name, _UNREAD)
        if earlier.kind == kind:
            evidence = Evidence.total([evidence, Evidence({(kind, earlier.style): 1})])
        reading, _ = reading_of(kind, evidence, self._data, self._context)
        return reading


def _plain_numbers(column: pa.Array, decimal_mark: str | None) -> pa.Array | None:
    """Return the numbers if Arrow has converted them, or can do so beyond doubt. Otherwise return None."""
    if column.type != pa.string():
        return column
    wholes = try_cast(column, pa.int64())
    if wholes is not None:
        has_hexadecimal = pc.any(pc.match_substring_regex(column, "^0[xX]")).as_py()
        return None if has_hexadecimal else wholes
    if decimal_mark == ",":
        return None
    numbers = try_cast(column, pa.float64())
    return numbers if numbers is not None and shows_a_point(column) else None


def _add_remark(report: PartReport, name: str, kind: str, column: pa.Array) -> None:
    """Report the first cell of a column whose reading may surprise, if the column is still text."""
    if column.type != pa.string() or (name, kind) in report.remarks:
        return
    remark = remark_on(column, kind)
    if remark:
        report.remarks[name, kind] = remark
