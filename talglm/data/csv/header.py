"""Finds the separator and the header among the first lines of a file."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, pairwise, takewhile
from typing import NamedTuple

from talglm.data.csv import quotes, text_bytes
from talglm.data.csv.cells import MISSING
from talglm.data.csv.how_read import Habits
from talglm.data.csv.options import NO_SEPARATOR, CsvData
from talglm.data.files.listing import File
from talglm.errors import DataError, listing

_HEAD_RECORDS = 200
_SEPARATORS = "\t;|, "  # the rarer in ordinary text, the more it says when it does divide the lines evenly
_NUMBER = re.compile(r"\s*[-+]?[.,]?[0-9][0-9.,]*([eE][-+]?[0-9]+)?\s*")
HEADERLESS_ADVICE = (
    "If the file has no header, name its columns with talglm.read_csv(path, names=[...]); or with "
    "header=False they are _c0, _c1 and so on."
)


class _HeadLine(NamedTuple):
    cells: list[str]
    start: int  # how many lines come before it
    end: int  # its last line
    is_quoted: bool  # its first cell

    @property
    def filled(self) -> int:
        return sum(bool(cell.strip()) for cell in self.cells)

    @property
    def has_numbers(self) -> bool:
        return any(map(_NUMBER.fullmatch, self.cells))


class Header(NamedTuple):
    sep: str
    names: list[str]
    start: int  # how many lines come before it
    end: int  # and before the rows; the same, if the file has no header
    later: list[_HeadLine]
    is_shifted: bool

    @property
    def first_cells(self) -> list[str]:
        return self.names if self.end > self.start else self.later[0].cells

    @property
    def is_padded(self) -> bool:
        cells = self.first_cells[1:]
        return any(cells) and all(cell != cell.strip() for cell in cells if cell)

    @property
    def labels(self) -> tuple[str, ...]:
        """The names, without their padding, escapes or any sign of a comment."""
        names = [name.strip() for name in self.names]
        names[0] = names[0].removeprefix("# ")
        if self.is_padded:
            names = [name[1:-1] if re.fullmatch('".*"', name) else name for name in names]
        return tuple(map(quotes.unmasked_name, names))

    @property
    def fit(self) -> float:
        """The share of the later lines that are as wide."""
        widths = [len(record.cells) for record in self.later]
        return widths.count(len(self.names)) / len(widths) if widths else 1.0


def layout_of(file: File, lines: list[str], data: CsvData, habits: Habits) -> tuple[Header, tuple[str, ...]]:
    """Return where the file's header is, and the names of its columns."""
    header = _header(lines, data)
    if habits.names:
        data, header = _as_in_the_fit(lines, data, header, habits)
    if header is None:
        raise DataError(
            f"Cannot find the columns' names in {file.location}. Give them a line of their own, or say where "
            f"they are with talglm.read_csv(path, header_line=..., sep=...). {HEADERLESS_ADVICE}"
        )
    if not data.header_line and (earlier := _earlier_header(lines, header)):
        raise DataError(
            f"{file.location} has a header in line {earlier:,} and a different one in line {header.end:,}. "
            "Put each table in a file of its own; or to read only the second, use "
            f"talglm.read_csv(path, header_line={header.end})."
        )
    if data.names and len(data.names) != len(header.names):
        raise DataError(
            f"{file.location} has {len(header.names):,} columns, and names for {len(data.names):,}: "
            f"{listing(data.names)}. Give one for each with talglm.read_csv(path, names=[...])."
        )
    return header, data.names or header.labels


def _as_in_the_fit(
    lines: list[str], data: CsvData, found: Header | None, habits: Habits
) -> tuple[CsvData, Header | None]:
    """Return the options and the header with the fit's layout, unless the file shows that it has another."""

    def n_known(header: Header | None) -> int:
        return len(set(habits.names).intersection(header.labels)) if header else 0

    fit = habits.data
    if data.sep is None and fit.sep and fit.sep in "".join(lines[:_HEAD_RECORDS]):
        header = _header(lines, replace(data, sep=fit.sep))
        if header and len(header.names) > 1 and n_known(header) >= n_known(found):
            data, found = replace(data, sep=fit.sep), header
    if data.header is not None:  # the user has said where the header is, or that there is none
        is_alike = data.header is False and fit.header is False
        return replace(data, names=data.names or (fit.names if is_alike else None)), found
    alike = replace(data, header=fit.header, header_line=fit.header_line, names=fit.names)
    header = _header(lines, alike) if alike != data else None
    if header is None:
        is_alike = False
    elif fit.header is False:
        is_alike = not (n_known(found) or _begins_with_names(header.later))
    else:
        is_alike = not n_known(found) if fit.names else n_known(header) >= n_known(found)
    return (alike, header) if is_alike else (data, found)


def _begins_with_names(records: list[_HeadLine]) -> bool:
    """Return whether the first record has no number, and has a word above a column of numbers."""
    columns = zip(*(record.cells for record in records), strict=False)
    return not records[0].has_numbers and any(
        first.strip() not in MISSING and rest and all(map(_NUMBER.fullmatch, rest))
        for first, *rest in columns
    )


def _earlier_header(lines: list[str], header: Header) -> int:
    """Return the line of a header with rows of its own above the one that was found, or else zero."""
    names = set(header.labels)
    for sep in {header.sep, *_SEPARATORS.strip(" ")}:
        records = _records(lines[: header.start], sep, 0)
        for record, row in pairwise(each for each in records if each.filled):
            n_shared = len(names.intersection(cell.strip() for cell in record.cells if cell.strip()))
            is_alike = n_shared > 1 or 2 * n_shared > record.filled
            has_rows = row.has_numbers or row.end < header.start
            if is_alike and has_rows and len(row.cells) == len(record.cells) and row.cells[0][:1] != "#":
                return record.end
    return 0


def _records(lines: list[str], sep: str, skipped: int) -> Iterator[_HeadLine]:
    reader = csv.reader(lines[skipped:], delimiter=sep)
    start = skipped
    for cells in islice(text_bytes.readable(reader), _HEAD_RECORDS):
        end = skipped + reader.line_num
        yield _HeadLine(cells, start, end, lines[start].startswith('"'))
        start = end


def _header(lines: list[str], data: CsvData) -> Header | None:
    """Return the likeliest header. A wrong choice is noticed, since the formula's columns are not found."""

    def divided_by(sep: str) -> Header | None:
        records = [*_records(lines, sep, skipped)]
        if data.header is False:
            return _no_header(records, sep)
        return _header_among(records, sep, is_first=bool(data.header_line or data.names))

    declared = re.fullmatch(r'"?sep=(.)"?\s*', "".join(lines[:1]))  # as Excel understands it
    skipped, given = (data.header_line or 1 + bool(declared)) - 1, data.sep or (declared and declared[1])
    if given:
        return divided_by(given)
    found = [header for header in map(divided_by, _SEPARATORS.strip(" ")) if header and len(header.names) > 1]
    if found:
        best = max(header.fit for header in found)
        return min(
            (header for header in found if header.fit >= 0.9 * best),
            key=lambda h: (not _is_clean(h), -min(len(h.names), 3), h.end),
        )
    spaced = divided_by(" ")
    if spaced and len(spaced.names) > 1 and any(row.has_numbers or row.is_quoted for row in spaced.later):
        return spaced  # and not prose
    return divided_by(NO_SEPARATOR)


def _no_header(records: list[_HeadLine], sep: str) -> Header | None:
    """Return Spark's names for the columns of a file whose first line is a row."""
    rows = [record for record in records if record.filled]
    if not rows:
        return None
    width = Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    names = [f"_c{number}" for number in range(width)]
    return Header(sep, names, records[0].start, records[0].start, rows, False)


def _is_clean(header: Header) -> bool:
    """Names that hold a rarer separator were probably divided by the wrong one."""
    rarer = _SEPARATORS[: max(_SEPARATORS.find(header.sep), 0)]
    return not any(other in "".join(header.first_cells) for other in rarer)


def _header_among(records: list[_HeadLine], sep: str, *, is_first: bool) -> Header | None:
    if not (filled := [record for record in records if record.filled]):
        return None
    width = max(
        (widths := Counter(len(r.cells) for r in filled[is_first:] or filled)), key=lambda w: (widths[w], w)
    )

    def may_be(record: _HeadLine) -> bool:
        is_as_wide = len(record.cells) >= width - 1 and not any(map(str.strip, record.cells[width:]))
        is_named = not all(_NUMBER.fullmatch(cell) or not cell.strip() for cell in record.cells)
        is_after_index = width == 2 and (not record.cells[0] or (record.is_quoted and len(record.cells) == 1))
        return is_as_wide and is_named and (2 * record.filled > width or is_after_index)

    header = records[0] if is_first else None
    if not is_first:
        leading = list(
            takewhile(lambda record: not (record.has_numbers and len(record.cells) == width), records)
        )
        candidates = [record for record in leading if record.filled and may_be(record)]
        candidates = [r for r in candidates if not r.cells[0].startswith("#")] or candidates[-1:]
        candidates = [r for r in candidates if len(r.cells) >= width] or candidates[-1:]
        if candidates and len(leading) < len(records):  # a title may be as wide, and stand apart
            gap = max((r.end for r in leading if not r.filled and r.end < candidates[-1].end), default=0)
            candidates = [record for record in candidates if record.end > gap]
        header = next(iter(candidates), None) or next(filter(may_be, filled), None)  # a name may be a number
    if header is None:
        return None
    later, names = [record for record in filled if record.end > header.end], header.cells
    while len(names) > width and not names[-1].strip():
        names = names[:-1]
    rows, is_shifted = [record for record in later if len(record.cells) == width], False
    if len(names) == width - 1:
        is_from_r = header.is_quoted and all(row.is_quoted for row in rows)  # write.table names its rows
        are_named = len({row.cells[0] for row in rows}) == len(rows) and all(row.cells[-1] for row in rows)
        if not any(row.cells[-1].strip() for row in rows):  # each row ends in a separator
            names = [*names, ""]
        elif are_named and (is_from_r or (width > 2 and sep != ",")):
            names, is_shifted = ["", *names], not is_from_r
    return Header(sep, names, header.start, header.end, later, is_shifted)
