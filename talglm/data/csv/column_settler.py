"""Settles how each column is read, from its cells in all the files and from what is known beforehand."""

from collections.abc import Mapping, Sequence

from talglm.data.csv.cell_values.cell_forms import BLANK
from talglm.data.csv.cell_values.cells import Reading
from talglm.data.csv.cell_values.column_reading import (
    DoubtError,
    StyleContext,
    kind_of,
    reading_of,
    year_may_be_first,
)
from talglm.data.csv.cell_values.evidence import Evidence
from talglm.data.csv.how_read import HowRead
from talglm.data.csv.options import CsvData
from talglm.data.csv.parsed_files import ParsedFile
from talglm.data.known_text import MISSING, KnownText
from talglm.errors import DataError

_OTHER_MARK = {".": ",", ",": "."}


class ColumnSettler:
    """Decides each column's kind for all the files, and its style for each file.

    Beforehand it knows, in order of authority: the user's options (`data`), those of a fit (`how_read`),
    how a fitted model uses each column (`known`), and which columns the filter compares with dates.
    """

    def __init__(
        self, data: CsvData, how_read: HowRead, known: Mapping[str, KnownText], filtered_dates: set[str]
    ) -> None:
        self._data = data
        self._how_read = how_read
        self._known = known
        self._filtered_dates = filtered_dates
        self.declared_kinds = {**how_read.data.types, **data.types}
        self.styles: dict[str, set[str]] = {}  # that each column has in its files
        self.grouped: set[str] = set()  # the columns in which the other mark may group thousands
        self.guesses: dict[str, str] = {}  # by column, the warning about a reading that is in doubt

    def missing_marks(self, column: str) -> tuple[str, ...]:
        """Return the marks for a missing value in the column: the user's, or the fit's, or the usual ones."""
        if self._data.missing:
            return self._data.missing
        if self._how_read.names:
            return self._how_read.data.missing or MISSING
        labels = self._known[column].marks if column in self._known else ()
        return tuple(mark for mark in MISSING if mark not in labels)

    def expects_dates(self, column: str) -> bool:
        """Return whether the user, a fitted model or the filter takes the column for dates."""
        if column in self.declared_kinds:
            return self.declared_kinds[column] == "time"
        if column in self._known:
            return self._known[column].may_be_time
        return column in self._filtered_dates

    def expects_labels(self, column: str) -> bool:
        """Return whether the user or a fitted model takes the column for text."""
        is_known_as_labels = column in self._known and self._known[column].is_labels
        return is_known_as_labels or self.declared_kinds.get(column) == "text"

    def settle(self, column: str, files: Sequence[ParsedFile]) -> None:
        """Decide the column's reading in each file, and mark the parts that have read it otherwise."""
        files = [file for file in files if column in file.evidence]
        evidence = Evidence.total(file.evidence[column] for file in files)
        try:
            kind = kind_of(column, evidence, self._given_kind(column, evidence), self._known.get(column))
        except DoubtError as doubt:
            raise _located(doubt, column, files) from None
        self.styles[column] = set()
        self.guesses.pop(column, None)
        # Files with one separator probably come from one program, and so may lend each other a style.
        by_separator = {
            sep: Evidence.total(file.evidence[column] for file in files if file.dialect.sep == sep)
            for sep in {file.dialect.sep for file in files}
        }
        for file in files:
            try:
                reading = self._reading_in(file, column, kind, by_separator[file.dialect.sep])
            except DoubtError as doubt:
                raise _located(doubt, column, [file, *files]) from None
            self._record_style(column, reading, file.evidence[column])
            file.impose(column, reading)

    def _given_kind(self, column: str, evidence: Evidence) -> str | None:
        """Return the kind that the user gives the column; or else gave it in the fit, if any cell suits."""
        if column in self._data.types:
            return self._data.types[column]
        fitted = self._how_read.data.types.get(column)
        is_plausible = fitted == "text" or evidence.count(fitted or "") or evidence.counts.keys() <= {BLANK}
        return fitted if is_plausible else None

    def _reading_in(self, file: ParsedFile, column: str, kind: str, elsewhere: Evidence) -> Reading:
        """Return the column's reading in one file, and keep a warning if it is a guess.

        `elsewhere` is the column's evidence in all the files that have this file's separator.
        """
        dialect = file.dialect
        evidence = file.evidence[column]
        fitted, may_group = self._how_read.style_of(column, dialect.sep, dialect.marks, file.evidence)
        context = StyleContext(
            dialect, file.has_commas, elsewhere, file.evidence_of_values, fitted, may_group
        )
        reading, is_mark_in_doubt = reading_of(kind, evidence, self._data, context)
        if is_mark_in_doubt:
            cell = evidence.examples[kind, f"{reading.style}?"]
            self.guesses.setdefault(
                column,
                f"{column} is read with the decimal mark that other columns of {file.location} have, "
                f"although {cell!r} could have thousands. To confirm or change that, use "
                f"talglm.read_csv(path, decimal={reading.style!r}).",
            )
        orders = (self._data.day_first, self._how_read.data.day_first, file.parts[0].part.data.year_first)
        is_order_known = fitted == "day" or any(order is not None for order in orders)
        is_day_first = kind == "time" and reading.style != "month" and evidence.short_dates
        if is_day_first and not is_order_known and year_may_be_first(elsewhere):
            self.guesses[column] = (
                f"{column} is read with the day first and the year last, although its last field looks like "
                "a day. To confirm or change that, use talglm.read_csv(path, day_first=True), or "
                "year_first=True."
            )
        return reading

    def _record_style(self, column: str, reading: Reading, evidence: Evidence) -> None:
        """Remember a column's style in one file, for the model to keep."""
        if reading.style:
            self.styles[column].add(reading.style)
        if reading.style in _OTHER_MARK:
            numbers = (cell for form, cell in evidence.examples.items() if form[0] == "number")
            if self._data.decimal or any(_OTHER_MARK[reading.style] in cell for cell in numbers):
                self.grouped.add(column)


def _located(doubt: DoubtError, column: str, files: Sequence[ParsedFile]) -> DataError:
    """Return the doubt as an error that names the first cell of its form in these files."""
    file = next(file for file in files if doubt.form in file.evidence[column].counts)
    for parsed in file.parts:
        evidence = parsed.report.evidence.get(column, Evidence())
        if doubt.form in evidence.counts:
            break
    return file.cell_error(parsed, column, evidence.examples.get(doubt.form), doubt.problem)
