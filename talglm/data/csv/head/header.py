"""Finds the separator and the header among the first lines of a file."""

import csv
import re
from collections import Counter
from dataclasses import replace
from itertools import islice, pairwise, takewhile
from typing import NamedTuple

from talglm.data.csv.head import quotes, text_bytes
from talglm.data.csv.how_read import HowRead, header_digest
from talglm.data.csv.options import NO_SEPARATOR, CsvData
from talglm.data.files.listing import File
from talglm.data.known_text import MISSING
from talglm.errors import DataError, listing

_HEAD_RECORDS = 200  # that are looked at
_SEPARATORS = "\t;|, "  # the rarer in ordinary text, the more it says when it does divide the lines evenly
_USUAL_SEPARATORS = _SEPARATORS.strip(" ")
_NEARLY_AS_EVEN = 0.9  # of the best separator's share of even lines; above it, other signs choose
_ENOUGH_COLUMNS = 3  # a separator that gives more is no likelier for that
_NUMBER = re.compile(r"\s*[-+]?[.,]?[0-9][0-9.,]*([eE][-+]?[0-9]+)?\s*")
_EXCEL_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?\s*')
HEADERLESS_ADVICE = (
    "If the file has no header, name its columns with talglm.read_csv(path, names=[...]); or with "
    "header=False they are _c0, _c1 and so on."
)


class _HeadRecord(NamedTuple):
    """One of a file's first records, as some separator divides it."""

    cells: list[str]
    start: int  # how many lines come before it
    end: int  # the number of its last line, from 1
    is_quoted: bool  # its first cell

    @property
    def n_filled(self) -> int:
        """The number of cells that hold more than spaces."""
        return sum(bool(cell.strip()) for cell in self.cells)

    @property
    def has_numbers(self) -> bool:
        """Whether any cell looks like a number."""
        return any(map(_NUMBER.fullmatch, self.cells))


class Header(NamedTuple):
    """A separator, and the header that the first lines have if that divides them."""

    sep: str
    names: list[str]  # as they are written
    start: int  # how many lines come before it
    end: int  # how many come before the rows; the same, if the file has no header
    rows: list[_HeadRecord]  # the first records below it that are not empty
    is_shifted: bool  # the first cells are taken for row names, although R did not write the file

    @property
    def is_in_file(self) -> bool:
        """Whether the file has a line of names. If not, the names are made up."""
        return self.end > self.start

    @property
    def first_cells(self) -> list[str]:
        """The cells of the header, or of the first row if the file has no header."""
        return self.names if self.is_in_file else self.rows[0].cells

    @property
    def is_padded(self) -> bool:
        """Whether the writer has put spaces round the cells, as in "a, b, c"."""
        cells = self.first_cells[1:]
        return any(cells) and all(cell != cell.strip() for cell in cells if cell)

    @property
    def clean_names(self) -> tuple[str, ...]:
        """The names, without their padding, escapes or any sign of a comment."""
        names = [name.strip() for name in self.names]
        names[0] = names[0].removeprefix("# ")
        if self.is_padded:
            names = [name[1:-1] if re.fullmatch('".*"', name) else name for name in names]
        return tuple(map(quotes.unmasked_name, names))

    @property
    def evenness(self) -> float:
        """The share of the rows that have as many cells as there are names."""
        widths = [len(row.cells) for row in self.rows]
        return widths.count(len(self.names)) / len(widths) if widths else 1.0


def find_header(
    file: File, lines: list[str], data: CsvData, how_read: HowRead
) -> tuple[Header, tuple[str, ...]]:
    """Return the header in a file's first lines, and the columns' names: the user's, or else its own."""
    header = _likeliest_header(lines, data)
    if how_read.names:
        data, header = _with_fitted_separator(lines, data, header, how_read)
        data, header = _with_fitted_header(lines, data, header, how_read)
    if header is None:
        raise DataError(
            f"Cannot find the columns' names in {file.location}. Give them a line of their own, or say where "
            f"they are with talglm.read_csv(path, header_line=..., sep=...). {HEADERLESS_ADVICE}"
        )
    earlier_line = 0 if data.header_line else _line_of_earlier_header(lines, header)
    if earlier_line:
        raise DataError(
            f"{file.location} has a header in line {earlier_line:,} and a different one in line "
            f"{header.end:,}. Put each table in a file of its own; or to read only the second, use "
            f"talglm.read_csv(path, header_line={header.end})."
        )
    if data.names and len(data.names) != len(header.names):
        raise DataError(
            f"{file.location} has {len(header.names):,} columns, and names for {len(data.names):,}: "
            f"{listing(data.names)}. Give one for each with talglm.read_csv(path, names=[...])."
        )
    if not data.names:
        _require_fitted_columns(file, header, data, how_read)
    return header, data.names or header.clean_names


def _require_fitted_columns(file: File, header: Header, data: CsvData, how_read: HowRead) -> None:
    """Raise a DataError if the fit named its columns by their places, and this file's may be others."""
    fitted = how_read.data
    if fitted.header and fitted.names and data.header is None:
        raise DataError(
            f"{file.location} does not have the header that the fit replaced with {listing(fitted.names)}. "
            "Name its columns in their order with talglm.read_csv(path, header=True, names=[...]). Leave out "
            "header= if it has no header, or names= if its header has the model's names."
        )
    if fitted.header is False and not header.is_in_file and not _is_fitted(header, how_read):
        raise DataError(
            f"{file.location} has no header, and not as many columns as the fit's data had. Say which of "
            f"its {len(header.names):,} are which with talglm.read_csv(path, names=[...]): the model has "
            f"{listing(how_read.names)}."
        )


def _is_fitted(header: Header | None, how_read: HowRead) -> bool:
    """Return whether a file of the fit had this header. Made-up ones are the same if they are as wide."""
    return header is not None and header_digest(header.clean_names) in how_read.headers


def _n_model_columns(header: Header | None, how_read: HowRead) -> int:
    """Return how many of a fitted model's columns the header names."""
    return len(set(how_read.names).intersection(header.clean_names)) if header else 0


def _with_fitted_separator(
    lines: list[str], data: CsvData, guessed: Header | None, how_read: HowRead
) -> tuple[CsvData, Header | None]:
    """Return the options and the header with the fit's `sep`, unless the guess finds more of its columns."""
    sep = how_read.data.sep
    if data.sep is not None or not sep or sep not in "".join(lines[:_HEAD_RECORDS]):
        return data, guessed
    as_fitted = replace(data, sep=sep)
    header = _likeliest_header(lines, as_fitted)
    if header is None or len(header.names) <= 1:
        return data, guessed
    if _n_model_columns(header, how_read) < _n_model_columns(guessed, how_read):
        return data, guessed
    return as_fitted, header


def _with_fitted_header(
    lines: list[str], data: CsvData, guessed: Header | None, how_read: HowRead
) -> tuple[CsvData, Header | None]:
    """Return the options and the header as the fit had them, unless the file shows that it differs."""
    fitted = how_read.data
    if data.header is not None:  # the user has said where the header is, or that there is none
        is_alike = data.header == fitted.header and (not data.header or _is_fitted(guessed, how_read))
        if is_alike and not data.names:
            data = replace(data, names=fitted.names)
        return data, guessed
    as_fitted = replace(data, header=fitted.header, header_line=fitted.header_line, names=fitted.names)
    header = _likeliest_header(lines, as_fitted) if as_fitted != data else None
    if header is None:
        return data, guessed
    n_guessed = _n_model_columns(guessed, how_read)
    if fitted.header is False:
        is_alike = not (n_guessed or _begins_with_names(header.rows))
    elif fitted.names:
        is_alike = _is_fitted(header, how_read)
    else:
        is_alike = _n_model_columns(header, how_read) >= n_guessed
    return (as_fitted, header) if is_alike else (data, guessed)


def _begins_with_names(records: list[_HeadRecord]) -> bool:
    """Return whether the first record has no number, and has a word above a column of numbers."""
    columns = zip(*(record.cells for record in records), strict=False)
    return not records[0].has_numbers and any(
        first.strip() not in MISSING and rest and all(map(_NUMBER.fullmatch, rest))
        for first, *rest in columns
    )


def _line_of_earlier_header(lines: list[str], header: Header) -> int:
    """Return the line of a header with rows of its own above the one that was found, or else zero."""
    names = set(header.clean_names)
    for sep in {header.sep, *_USUAL_SEPARATORS}:
        filled = [record for record in _records(lines[: header.start], sep, 0) if record.n_filled]
        for record, row in pairwise(filled):
            n_shared = len(names.intersection(cell.strip() for cell in record.cells if cell.strip()))
            is_alike = n_shared > 1 or 2 * n_shared > record.n_filled
            has_rows = row.has_numbers or row.end < header.start
            if is_alike and has_rows and len(row.cells) == len(record.cells) and row.cells[0][:1] != "#":
                return record.end
    return 0


def _records(lines: list[str], sep: str, n_skipped: int) -> list[_HeadRecord]:
    """Return the first records after the skipped lines, as this separator divides them."""
    reader = csv.reader(lines[n_skipped:], delimiter=sep)
    records = []
    start = n_skipped
    for cells in islice(text_bytes.readable_records(reader), _HEAD_RECORDS):
        end = n_skipped + reader.line_num
        records.append(_HeadRecord(cells, start, end, lines[start].startswith('"')))
        start = end
    return records


def _likeliest_header(lines: list[str], data: CsvData) -> Header | None:
    """Return the likeliest header. A wrong choice is noticed, since the formula's columns are not found."""
    declared = _EXCEL_SEPARATOR_LINE.fullmatch("".join(lines[:1]))
    n_skipped = data.header_line - 1 if data.header_line else int(bool(declared))

    def divided_by(sep: str) -> Header | None:
        """Return the header that the lines have with this separator, if they have one."""
        records = _records(lines, sep, n_skipped)
        if data.header is False:
            return _made_up_header(records, sep)
        return _header_among(records, sep, is_first=bool(data.header_line or data.names))

    if data.sep:
        return divided_by(data.sep)
    if declared:
        return divided_by(declared[1])
    headers = [header for header in map(divided_by, _USUAL_SEPARATORS) if header and len(header.names) > 1]
    if headers:
        best = max(header.evenness for header in headers)
        return min((header for header in headers if header.evenness >= _NEARLY_AS_EVEN * best), key=_rank)
    spaced = divided_by(" ")
    if spaced and len(spaced.names) > 1 and any(row.has_numbers or row.is_quoted for row in spaced.rows):
        return spaced  # a table, and not one column of prose
    return divided_by(NO_SEPARATOR)


def _rank(header: Header) -> tuple[bool, int, int]:
    """Return a key by which the likelier of two headers sorts first.

    Names that hold a rarer separator were probably divided by the wrong one. After that, more columns and
    then an earlier line are better.
    """
    rarer_separators = _SEPARATORS[: _SEPARATORS.index(header.sep)]
    holds_rarer = any(other in "".join(header.first_cells) for other in rarer_separators)
    return holds_rarer, -min(len(header.names), _ENOUGH_COLUMNS), header.end


def _made_up_header(records: list[_HeadRecord], sep: str) -> Header | None:
    """Return Spark's names for the columns of a file whose first line is a row."""
    rows = [record for record in records if record.n_filled]
    if not rows:
        return None
    width = Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    names = [f"_c{number}" for number in range(width)]
    return Header(sep, names, records[0].start, records[0].start, rows, is_shifted=False)


def _header_among(records: list[_HeadRecord], sep: str, *, is_first: bool) -> Header | None:
    """Return the header among the records, or None. `is_first` says that it is known to be the first."""
    filled = [record for record in records if record.n_filled]
    if not filled:
        return None
    probable_rows = filled[1:] if is_first and len(filled) > 1 else filled
    counts = Counter(len(record.cells) for record in probable_rows)
    width = max(counts, key=lambda width: (counts[width], width))  # the commonest; of equals, the widest
    record = records[0] if is_first else _record_of_names(records, width)
    if record is None or not record.cells:
        return None
    rows = [row for row in filled if row.end > record.end]
    names, is_shifted = _names_for_width(record, rows, width, sep)
    return Header(sep, names, record.start, record.end, rows, is_shifted)


def _record_of_names(records: list[_HeadRecord], width: int) -> _HeadRecord | None:
    """Return the record that names the columns of a table of this width, below any titles and comments."""
    above_numbers = list(takewhile(lambda r: not (r.has_numbers and len(r.cells) == width), records))
    candidates = [record for record in above_numbers if _may_be_names(record, width)]
    if not candidates:  # a name may be a number
        return next((record for record in records if _may_be_names(record, width)), None)
    # Prefer those that are no comments, and then those of full width. Failing either, take the last.
    candidates = [record for record in candidates if not record.cells[0].startswith("#")] or candidates[-1:]
    candidates = [record for record in candidates if len(record.cells) >= width] or candidates[-1:]
    if len(above_numbers) < len(records):  # a title may be as wide, with an empty line below it
        gaps = [r.end for r in above_numbers if not r.n_filled and r.end < candidates[-1].end]
        candidates = [record for record in candidates if record.end > max(gaps, default=0)]
    return candidates[0]


def _may_be_names(record: _HeadRecord, width: int) -> bool:
    """Return whether the record is about as wide as the table, mostly filled, and not only numbers."""
    is_as_wide = len(record.cells) >= width - 1 and not any(map(str.strip, record.cells[width:]))
    has_words = any(cell.strip() and not _NUMBER.fullmatch(cell) for cell in record.cells)
    if not (is_as_wide and has_words):
        return False
    # One column beside pandas' or R's row names has a header that is only half filled.
    is_after_index = width == 2 and (not record.cells[0] or (record.is_quoted and len(record.cells) == 1))
    return 2 * record.n_filled > width or is_after_index


def _names_for_width(
    record: _HeadRecord, rows: list[_HeadRecord], width: int, sep: str
) -> tuple[list[str], bool]:
    """Return the record's names, matched to the rows' width, and whether row names are only a guess."""
    names = record.cells
    while len(names) > width and not names[-1].strip():
        names = names[:-1]
    if len(names) != width - 1:
        return names, False
    rows = [row for row in rows if len(row.cells) == width]
    if not any(row.cells[-1].strip() for row in rows):  # each row ends in a separator
        return [*names, ""], False
    is_from_r = record.is_quoted and all(row.is_quoted for row in rows)  # write.table names its rows
    may_be_named = len({row.cells[0] for row in rows}) == len(rows) and all(row.cells[-1] for row in rows)
    if may_be_named and (is_from_r or (width > 2 and sep != ",")):
        return ["", *names], not is_from_r
    return names, False
