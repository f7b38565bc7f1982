"""One task's share of a file, from bytes to columns.

A task cannot know whether its first byte is inside quotes, or what the rest of a column holds. So it assumes
the likeliest, and reports what it has assumed. The source has it parse again if that turns out wrong.
"""

import contextlib
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from talglm._types import Array
from talglm.data.column_types import value_type
from talglm.data.csv import cells, quotes, suspicious_lines
from talglm.data.csv.cells import WHOLE, Cells, Evidence, ImpossibleError, Reading
from talglm.data.csv.column_reading import Context, DoubtError, kind_of, reading_of
from talglm.data.csv.options import CsvData
from talglm.data.csv.record_blocks import ARROW_BYTES, PROBE_BYTES, Parsed, Stretch, odd_row_error
from talglm.data.csv.text_bytes import MalformedError
from talglm.formula.expressions.values import is_text
from talglm.storage.spill import Spill, Stored, store

_MOST_HELD_BYTES = 256 << 20  # by one task on a worker. A file that gives more is parsed in every pass
_TAIL_BYTES = 4096
_AROUND_NAME = '\ufeff"# '
UNREAD = Reading("unread")


@dataclass(frozen=True)
class FilePart(Stretch):
    """A stretch of a file, and which of its columns to read."""

    data: CsvData
    columns: Mapping[str, tuple[str, ...]]  # each with its marks for a missing value
    date_columns: frozenset[str]  # in which such as 01JAN2020 is a date, and not a label
    readings: Mapping[str, Reading] = field(default_factory=dict)  # if they are settled
    seeks_commas: bool = False  # in all columns, even if those in use leave no doubt in this part

    def __call__(self, spill: Spill | None, tick: Callable[[int], None]) -> tuple[Parsed, list[Stored]]:
        parsed, stored = Parsed(self.start, self.start), []
        for table in self.tables(parsed):
            parsed.sizes.append(table.num_rows)
            stored.append(store(table, spill))
            if not spill and (not parsed.is_held or sum(each.nbytes for each in stored) > _MOST_HELD_BYTES):
                parsed.is_held, stored = False, []
            tick(table.num_rows)
        return parsed, stored

    def tables(self, parsed: Parsed) -> Iterator[pa.Table]:
        parser = _Parser(self, parsed)
        for block, has_breaks in self._blocks(parsed):
            try:
                table = parser.table(block, has_breaks=has_breaks)
            except MalformedError as error:
                parsed.fault = self._fault(error, block, parsed)
                return
            if table.num_rows:
                tail = block[-_TAIL_BYTES:].decode(self.dialect.stored_encoding, "replace")
                parsed.total = suspicious_lines.total_in(tail, self.dialect.sep)
                yield table


class _Parser:
    """Remembers from block to block what each column has been, so that Arrow can convert it as it parses."""

    def __init__(self, part: FilePart, parsed: Parsed) -> None:
        self._part, self._dialect, self._parsed = part, part.dialect, parsed
        self._readings, self._types = dict(part.readings), dict[str, pa.DataType]()
        places = {name: str(at) for at, name in enumerate(part.dialect.names)}
        self._places = {name: places[name] for name in part.columns}
        self._common_marks = [*set.intersection(*map(set, part.columns.values() or [()]))]
        self._is_probed = False
        marks = part.dialect.marks  # which are all that a task knows of the rest of its file
        self._context = Context(part.dialect.sep, marks, part.dialect.points_are_months, "," in marks)
        empty_cells = rb'(?:[ %b]|" *+"(?!"))++' % re.escape(part.dialect.sep.encode())
        self._empty_rows = re.compile(rb"(?<![^\r\n])" + empty_cells + rb"(?![^\r\n])")

    def table(self, block: bytes, *, has_breaks: bool) -> pa.Table:
        dialect, text = self._dialect, self._in_utf8(block).rstrip(b"\x1a\0")
        if not self._is_probed and len(text) > 4 * PROBE_BYTES:
            ends, _ = quotes.record_ends(text[:PROBE_BYTES], dialect.sep, dialect.newline, is_whole=False)
            first_rows = self._rows(text[: ends.max(initial=0)], block, has_breaks)
            self._converted(first_rows, Parsed(0, 0, remarks=self._parsed.remarks))
        self._is_probed = True
        if pa.int64() in self._types.values() and _may_have_hexadecimal(text):  # Arrow would convert it
            self._types = {name: kind for name, kind in self._types.items() if kind != pa.int64()}
        table = pa.table(self._converted(self._rows(text, block, has_breaks), self._parsed))
        self._refuse_escapes(table, block)
        self._seek_commas(text)
        return table

    def _rows(self, text: bytes, block: bytes, has_breaks: bool) -> dict[str, pa.Array]:
        """Return the columns in use, without empty rows and repeats of the header."""
        columns = self._parse(text, block, has_breaks)
        may_have_empty_rows = len(self._dialect.names) > 1 and all(c.null_count for c in columns.values())
        if may_have_empty_rows and self._empty_rows.search(text):
            text = self._empty_rows.sub(b"", text)
            columns = self._parse(text, block, has_breaks)
        is_header = self._are_headers(columns, text, has_breaks)
        if not is_header.any():
            return columns
        self._parsed.has_headers = True
        return {name: column.filter(~is_header) for name, column in columns.items()}

    def _are_headers(self, columns: dict[str, pa.Array], text: bytes, has_breaks: bool) -> Array:
        """Return which rows repeat the header, as they do in files that were joined."""
        header, none = self._dialect.header, np.zeros(0, bool)
        if not all(is_text(value_type(column.type)) for column in columns.values()):
            return none
        suspects = [
            _places_in(header, column, any_case=True) >= 0 for column in columns.values() if len(column)
        ]
        is_suspect = np.array(np.any(suspects, axis=0))
        if not is_suspect.any():
            return none
        named = {name: str(at) for at, name in enumerate(header) if name}
        self._types = {}  # every column is wanted as text
        rows = [c.filter(is_suspect) for c in self._read(text, has_breaks, [], len(text) + 1, named).values()]
        places = np.array([_places_in(header, column, any_case=False) for column in rows]).T
        expected = np.array([header.index(name) for name in named])
        is_in_place = places == expected
        is_repeat = is_in_place.all(axis=1)
        is_reordered = (np.sort(places) == np.sort(expected)).all(axis=1)
        is_header = is_reordered | (2 * is_in_place.sum(axis=1) > len(named))
        # In another case only the whole header counts, since a column "male" may well hold "Male".
        is_alike = expected == np.array([_places_in(header, column, any_case=True) for column in rows]).T
        if len(named) > 1 and is_alike.all(axis=1)[is_alike.any(axis=1)].all():
            is_repeat |= is_alike.all(axis=1)
            is_header |= is_repeat
        if is_in_place[~is_header].any():  # a column has its own name among its labels
            return none
        if (is_header & ~is_repeat).any():
            raise MalformedError(
                "here or below there is a second header, which differs from the first. Put each table in a "
                "file of its own",
                0,
            )
        is_suspect[is_suspect] = is_repeat
        return is_suspect

    def _refuse_escapes(self, table: pa.Table, block: bytes) -> None:
        """Raise if a label in use has been garbled by a backslash that nobody has said is an escape."""
        if self._dialect.escape or not quotes.shows_escapes(block, self._dialect.sep.strip(" ")):
            return
        for name, column in zip(table.column_names, table.combine_chunks().columns, strict=True):
            labels = column.chunk(0).dictionary if pa.types.is_dictionary(column.type) else pa.array([""])
            if pc.match_substring_regex(labels, r'(?s)\\.*"').true_count:
                raise MalformedError(
                    f"column {name!r} has a backslash before a quote. {quotes.ESCAPE_ADVICE}. If it is "
                    "only a letter, use escape='\"'",
                    block.find(b'\\"'),
                )

    def _seek_commas(self, text: bytes) -> None:
        """Search every column for decimal commas, if they would put such as 1.234 in doubt."""
        parsed, sep = self._parsed, self._dialect.sep
        if parsed.has_commas or (b'"' if sep == "," else b",") not in text:
            return
        if self._part.seeks_commas or any(each.has_unsure_point for each in parsed.evidence.values()):
            parsed.has_commas = suspicious_lines.has_decimal_commas(text, sep)
        else:
            parsed.is_searched = False

    def _in_utf8(self, block: bytes) -> bytes:
        if (encoding := self._dialect.stored_encoding) == "utf-8" or block.isascii():
            return block
        try:
            return block.decode(encoding).encode()
        except UnicodeDecodeError as error:
            raise self._undecodable(block, error.start) from None

    def _undecodable(self, block: bytes, at: int) -> MalformedError:
        self._parsed.undecoded = block[max(at - PROBE_BYTES, 0) : at + ARROW_BYTES]
        return MalformedError(
            f"the text is not {self._dialect.encoding}. Name its encoding: talglm.read_csv(path, "
            "encoding=...)",
            at,
        )

    def _parse(self, text: bytes, block: bytes, has_breaks: bool) -> dict[str, pa.Array]:
        """Typed, where the cells are what they have been so far; or else as text."""
        if not (text.strip() if len(self._dialect.names) > 1 else text):
            return {name: pa.array([], pa.string()) for name in self._places or [""]}
        with contextlib.suppress(pa.ArrowInvalid):
            if self._types:
                return self._read(text, has_breaks, [], ARROW_BYTES, self._places)
        self._types, refused = {}, list[Any]()
        try:
            return self._read(text, has_breaks, refused, len(text) + 1, self._places)
        except pa.ArrowInvalid as error:
            if refused:
                row = refused[0]
                at = _whole_line(block, row.text.encode(self._dialect.stored_encoding, "replace"))
                raise odd_row_error(self._dialect, row.actual_columns, row.text, at) from None
            try:
                text.decode()
            except UnicodeDecodeError as cause:
                raise self._undecodable(block, cause.start) from None
            raise MalformedError(f"from about here it cannot be read as CSV ({error})", 0) from None

    def _read(
        self, text: bytes, has_breaks: bool, refused: list[Any], block_size: int, places: Mapping[str, str]
    ) -> dict[str, pa.Array]:
        def odd_row(row: Any) -> str:
            if not row.text.strip(f'{self._dialect.sep} \t"\u00a0') or row.text.startswith("#"):
                return "skip"
            refused.append(row)
            return "error"

        places = places or {"": "0"}  # Arrow counts rows only as the length of a column
        has_commas = any(self._readings[name].style == "," for name in self._types)
        table = pyarrow.csv.read_csv(
            pa.BufferReader(text),
            pyarrow.csv.ReadOptions(
                use_threads=False,
                block_size=block_size,
                column_names=[*map(str, range(len(self._dialect.names)))],
            ),
            pyarrow.csv.ParseOptions(
                delimiter=self._dialect.sep,
                newlines_in_values=has_breaks,
                ignore_empty_lines=len(self._dialect.names) > 1,  # alone, a missing value is an empty line
                invalid_row_handler=odd_row,
            ),
            pyarrow.csv.ConvertOptions(
                column_types={at: self._types.get(name, pa.string()) for name, at in places.items()},
                include_columns=list(places.values()),
                null_values=self._common_marks or [""],
                strings_can_be_null=True,
                decimal_point="," if has_commas else ".",
            ),
        )
        return {name: table[at].combine_chunks() for name, at in places.items()}

    def _converted(self, columns: dict[str, pa.Array], parsed: Parsed) -> dict[str, pa.Array]:
        converted = {"": pa.nulls(len(columns[""]))} if "" in columns else {}
        for name in self._places:
            values, reading, evidence = self._column(name, columns[name], parsed)
            converted[name] = pa.nulls(len(columns[name])) if values is None else values
            if evidence.counts:
                parsed.readings.setdefault(name, set()).add(reading)
                parsed.types.setdefault(name, set()).add(converted[name].type)
                parsed.evidence[name] = Evidence.total([parsed.evidence.get(name, Evidence()), evidence])
            is_assumed = (
                reading.style and reading not in evidence.counts and reading != self._readings.get(name)
            )
            if not evidence.counts or values is None or is_assumed:
                continue
            if name not in self._part.readings:
                is_known = reading.kind == self._readings.get(name, UNREAD).kind and not reading.style
                self._readings[name] = self._readings[name] if is_known else reading
            if reading.kind == "text" or values.type == pa.int64() or reading.style in (".", ","):
                self._types[name] = values.type
        # Arrow takes one decimal mark.
        if len({self._readings[name].style for name in self._types} - {""}) > 1:
            self._types = {}
        return converted

    def _column(
        self, name: str, column: pa.Array, parsed: Parsed
    ) -> tuple[pa.Array | None, Reading, Evidence]:
        known, data = self._readings.get(name), self._part.data
        given = self._part.readings[name].kind if name in self._part.readings else data.types.get(name)
        if not (count := len(column) - column.null_count):
            return None, UNREAD, Evidence()
        if (kind := given or (known and known.kind)) in (None, "number"):
            style = (known and known.style) or data.decimal
            if (numbers := _numbers(column, style)) is not None:
                _remark(parsed, name, "number", column)
                reading = Reading("number", "" if numbers.type == pa.int64() else style or ".")
                form = ("number", reading.style) if reading.style else WHOLE
                return numbers, reading, Evidence({form: count}, n_distinct=len(numbers[:4096].unique()))
        if kind == "time" and (times := cells.iso_times(column)) is not None:
            _remark(parsed, name, kind, column)
            return times, Reading("time"), Evidence({("time", ""): count})
        marks = self._part.columns[name]
        found = Cells.of(
            column,
            marks,
            has_blanks=not data.missing,
            year_first=bool(data.year_first),
            expects_dates=name in self._part.date_columns,
        )
        evidence = found.evidence
        try:
            kind = "text" if kind == "text" else kind_of(name, evidence, given)
            if kind == "text":
                labels = found.labels(
                    is_padded=self._dialect.is_padded, is_masked=self._dialect.escape == "\\"
                )
                foreign = labels.dictionary.filter(pc.invert(pc.string_is_ascii(labels.dictionary)))
                parsed.foreign = parsed.foreign or "".join(foreign[:1].to_pylist())
                return labels, Reading("text"), evidence
            before = Evidence({(kind, known.style): 1}) if known and known.kind == kind else Evidence()
            reading, _ = reading_of(kind, Evidence.total([evidence, before]), data, self._context)
            _remark(parsed, name, kind, found.clean)
            return found.values(reading), reading, evidence
        except ImpossibleError as error:
            parsed.impossible.setdefault(name, error.args[0])
        except DoubtError:  # the other parts may settle it
            pass
        return None, UNREAD, evidence


def _numbers(column: pa.Array, style: str | None) -> pa.Array | None:
    """If Arrow has converted them already, or can as they are."""
    if column.type != pa.string():
        return column
    if (whole := cells.cast(column, pa.int64())) is not None:
        return None if pc.any(pc.match_substring_regex(column, "^0[xX]")).as_py() else whole
    numbers = None if style == "," else cells.cast(column, pa.float64())
    return numbers if numbers is not None and cells.shows_a_point(column) else None


def _may_have_hexadecimal(text: bytes) -> bool:
    """A search for one byte is far the quicker."""
    return any(letter in text and b"0" + letter in text for letter in (b"x", b"X"))


def _remark(parsed: Parsed, name: str, kind: str, column: pa.Array) -> None:
    if (
        column.type == pa.string()
        and (name, kind) not in parsed.remarks
        and (remark := cells.remark_on(column, kind))
    ):
        parsed.remarks[name, kind] = remark


def _places_in(header: tuple[str, ...], column: pa.Array, *, any_case: bool) -> Array:
    """Return the place of each cell among the header's names, or -1. The first may have a byte-order mark."""
    encoded = column.dictionary_encode()
    names = pa.array([name.strip(_AROUND_NAME) or None for name in header], pa.string())
    texts = pc.utf8_trim(encoded.dictionary, _AROUND_NAME)
    if any_case:
        names, texts = pc.utf8_lower(names), pc.utf8_lower(texts)
    places = pc.index_in(texts, names)
    return np.asarray(places.take(encoded.indices).fill_null(-1))


def _whole_line(block: bytes, text: bytes) -> int:
    """Return where the text stands as a record of its own, or else zero."""
    lines, wanted = ((b"\n%b\n" % each).replace(b"\r", b"\n") for each in (block, text))
    return max(lines.find(wanted), 0)
