"""Splits blocks of whole records into columns, with Arrow's CSV reader."""

import contextlib
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from talglm._types import Array
from talglm.data.column_types import value_type
from talglm.data.csv.head import quotes
from talglm.data.csv.head.dialect import Dialect
from talglm.data.csv.head.text_bytes import MalformedError
from talglm.data.csv.parts import repeated_headers, suspicious_lines
from talglm.data.csv.parts.converter import ColumnConverter
from talglm.data.csv.parts.part_reports import PartReport
from talglm.data.csv.parts.record_blocks import ARROW_BYTES, PROBE_BYTES, odd_row_error
from talglm.formula.expressions.values import is_text

_END_PADDING = b"\x1a\0"  # DOS's mark for the end of a file, and zero bytes


class BlockParser:
    """Parses the blocks of one part, in order.

    Arrow is quickest when it converts cells as it parses them. So it is asked for the types that the
    converter has found so far, and for text only if that fails.

    In the methods, `block` has the file's own bytes, and `text` the same in UTF-8. `has_breaks` says whether
    a quoted cell in it holds a line break.
    """

    def __init__(
        self, dialect: Dialect, converter: ColumnConverter, report: PartReport, *, seeks_commas: bool
    ) -> None:
        self._dialect = dialect
        self._converter = converter
        self._report = report
        self._seeks_commas = seeks_commas
        self._is_probed = False
        # Arrow is given the columns' places as their names, since a header may repeat a name or lack one.
        places = {name: str(at) for at, name in enumerate(dialect.names)}
        self._places = {name: places[name] for name in converter.missing_marks}
        mark_sets = [set(marks) for marks in converter.missing_marks.values()]
        self._common_marks = list(set.intersection(*mark_sets)) if mark_sets else []
        empty_cells = rb'(?:[ %b]|" *+"(?!"))++' % re.escape(dialect.sep.encode())
        self._empty_rows = re.compile(rb"(?<![^\r\n])" + empty_cells + rb"(?![^\r\n])")

    def table(self, block: bytes, *, has_breaks: bool) -> pa.Table:
        """Return the block's columns in use, converted. Raise a MalformedError if it is not sound CSV."""
        text = self._in_utf8(block).rstrip(_END_PADDING)
        if not self._is_probed and len(text) > 4 * PROBE_BYTES:
            self._probe(text, block, has_breaks)
        self._is_probed = True
        if pa.int64() in self._converter.arrow_types.values() and _may_have_hexadecimal(text):
            self._converter.forget_integers()  # Arrow would read 0x10 as 16
        table = pa.table(self._converter.convert(self._rows(text, block, has_breaks), self._report))
        self._refuse_escapes(table, block)
        self._seek_commas(text)
        return table

    def _probe(self, text: bytes, block: bytes, has_breaks: bool) -> None:
        """Learn the types from the first rows, so that a large first block need not be parsed as text."""
        dialect = self._dialect
        ends, _ = quotes.record_ends(text[:PROBE_BYTES], dialect.sep, dialect.newline, is_whole=False)
        first_rows = self._rows(text[: ends.max(initial=0)], block, has_breaks)
        # These rows are counted later, with their block. Only remarks need their text, and so are kept.
        self._converter.convert(first_rows, PartReport(remarks=self._report.remarks))

    def _rows(self, text: bytes, block: bytes, has_breaks: bool) -> dict[str, pa.Array]:
        """Return the columns in use, without empty rows and repeats of the header."""
        columns = self._parse(text, block, has_breaks)
        may_have_empty_rows = len(self._dialect.names) > 1 and all(c.null_count for c in columns.values())
        if may_have_empty_rows and self._empty_rows.search(text):
            text = self._empty_rows.sub(b"", text)
            columns = self._parse(text, block, has_breaks)
        is_header = self._find_headers(columns, text, has_breaks)
        if is_header is None or not is_header.any():
            return columns
        self._report.has_headers = True
        return {name: column.filter(~is_header) for name, column in columns.items()}

    def _find_headers(self, columns: dict[str, pa.Array], text: bytes, has_breaks: bool) -> Array | None:
        """Return which rows repeat the header, or None if the columns in use show that none can."""
        header = self._dialect.header
        if not all(is_text(value_type(column.type)) for column in columns.values()):
            return None
        is_suspect = repeated_headers.rows_with_a_name(header, columns.values())
        if not is_suspect.any():
            return None
        self._converter.forget_types()  # every column is wanted as text
        named = {name: str(at) for at, name in enumerate(header) if name}
        whole_rows = self._read(text, has_breaks, named, len(text) + 1, [])
        suspects = {name: column.filter(is_suspect) for name, column in whole_rows.items()}
        is_header = np.zeros_like(is_suspect)
        is_header[is_suspect] = repeated_headers.are_repeats(header, suspects)
        return is_header

    def _refuse_escapes(self, table: pa.Table, block: bytes) -> None:
        """Raise if a label in use has been garbled by a backslash that nobody has said is an escape."""
        if self._dialect.escape or not quotes.shows_escapes(block, self._dialect.sep.strip(" ")):
            return
        for name, column in zip(table.column_names, table.combine_chunks().columns, strict=True):
            if not pa.types.is_dictionary(column.type):
                continue
            if pc.match_substring_regex(column.chunk(0).dictionary, r'(?s)\\.*"').true_count:
                raise MalformedError(
                    f"column {name!r} has a backslash before a quote. {quotes.ESCAPE_ADVICE}. If it is "
                    "only a letter, use escape='\"'",
                    block.find(b'\\"'),
                )

    def _seek_commas(self, text: bytes) -> None:
        """Search every column for decimal commas, if they would put such a cell as 1.234 in doubt."""
        report = self._report
        sep = self._dialect.sep
        needed_byte = b'"' if sep == "," else b","  # between commas, a decimal comma must be quoted
        if report.has_commas or needed_byte not in text:
            return
        if self._seeks_commas or any(evidence.has_unsure_point for evidence in report.evidence.values()):
            report.has_commas = suspicious_lines.has_decimal_commas(text, sep)
        else:
            report.is_searched = False  # so the part is parsed again, if another part needs the answer

    def _in_utf8(self, block: bytes) -> bytes:
        """Return the block in UTF-8, which is all that Arrow reads."""
        encoding = self._dialect.stored_encoding
        if encoding == "utf-8" or block.isascii():
            return block
        try:
            return block.decode(encoding).encode()
        except UnicodeDecodeError as error:
            raise self._decoding_error(block, error.start) from None

    def _decoding_error(self, block: bytes, at: int) -> MalformedError:
        """Return the error for a byte that is not in the encoding, and report the bytes round it."""
        self._report.undecoded = block[max(at - PROBE_BYTES, 0) : at + ARROW_BYTES]
        return MalformedError(
            f"the text is not {self._dialect.encoding}. Name its encoding: talglm.read_csv(path, "
            "encoding=...)",
            at,
        )

    def _parse(self, text: bytes, block: bytes, has_breaks: bool) -> dict[str, pa.Array]:
        """Return the columns in use: in the types found so far if every cell suits, and otherwise as text."""
        content = text.strip() if len(self._dialect.names) > 1 else text
        if not content:
            return {name: pa.array([], pa.string()) for name in self._places or [""]}
        if self._converter.arrow_types:
            with contextlib.suppress(pa.ArrowInvalid):
                return self._read(text, has_breaks, self._places, ARROW_BYTES, [])
        self._converter.forget_types()
        odd_rows: list[Any] = []
        try:
            return self._read(text, has_breaks, self._places, len(text) + 1, odd_rows)
        except pa.ArrowInvalid as error:
            raise self._diagnose(error, odd_rows, text, block) from None

    def _diagnose(self, error: Exception, odd_rows: list[Any], text: bytes, block: bytes) -> MalformedError:
        """Return an error that says why Arrow could not read the block even as text, and where."""
        if odd_rows:
            row = odd_rows[0]
            at = _find_record(block, row.text.encode(self._dialect.stored_encoding, "replace"))
            return odd_row_error(self._dialect, row.actual_columns, row.text, at)
        try:
            text.decode()
        except UnicodeDecodeError as cause:
            return self._decoding_error(block, cause.start)
        return MalformedError(f"from about here it cannot be read as CSV ({error})", 0)

    def _read(
        self, text: bytes, has_breaks: bool, places: Mapping[str, str], block_size: int, odd_rows: list[Any]
    ) -> dict[str, pa.Array]:
        """Have Arrow read the columns at these places. A row of the wrong width is added to `odd_rows`."""

        def on_odd_row(row: Any) -> str:
            is_empty = not row.text.strip(f'{self._dialect.sep} \t"\u00a0')
            if is_empty or row.text.startswith("#"):
                return "skip"
            odd_rows.append(row)
            return "error"

        places = places or {"": "0"}  # Arrow counts rows only as the length of a column
        n_columns = len(self._dialect.names)
        types = self._converter.arrow_types
        table = pyarrow.csv.read_csv(
            pa.BufferReader(text),
            pyarrow.csv.ReadOptions(
                use_threads=False, block_size=block_size, column_names=[str(at) for at in range(n_columns)]
            ),
            pyarrow.csv.ParseOptions(
                delimiter=self._dialect.sep,
                newlines_in_values=has_breaks,
                ignore_empty_lines=n_columns > 1,  # in a lone column, an empty line is a missing value
                invalid_row_handler=on_odd_row,
            ),
            pyarrow.csv.ConvertOptions(
                column_types={at: types.get(name, pa.string()) for name, at in places.items()},
                include_columns=list(places.values()),
                null_values=self._common_marks or [""],
                strings_can_be_null=True,
                decimal_point=self._converter.arrow_decimal_mark,
            ),
        )
        return {name: table[at].combine_chunks() for name, at in places.items()}


def _may_have_hexadecimal(text: bytes) -> bool:
    """Return whether the text has 0x or 0X. The letter is sought first, since that is far quicker."""
    return any(letter in text and b"0" + letter in text for letter in (b"x", b"X"))


def _find_record(block: bytes, record: bytes) -> int:
    """Return where the record stands in the block on lines of its own, or else zero."""

    def between_breaks(content: bytes) -> bytes:
        return (b"\n%b\n" % content).replace(b"\r", b"\n")

    return max(between_breaks(block).find(between_breaks(record)), 0)
