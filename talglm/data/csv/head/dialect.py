"""What the first lines of a file say: its encoding, its separator, and where its header is."""

import io
import re
from dataclasses import dataclass

from talglm.data.csv.head import quotes, text_bytes
from talglm.data.csv.head.header import find_header
from talglm.data.csv.how_read import HowRead
from talglm.data.csv.options import CsvData
from talglm.data.files.listing import File
from talglm.errors import DataError
from talglm.storage import web

_HEAD_BYTES = 1 << 20  # from which the dialect is found
_SNIFFED = 1000  # characters, in which signs of binary data are sought
_STRAY_CONTROLS = 2  # among so many characters of text; binary data has about thirty
_LOSSLESS = "surrogateescape"  # keeps bytes that cannot be decoded, so that places in the file stay right
_FRACTION = r"(?m)^[-+]?(0[MARK][0-9]+|[0-9]+[MARK]([0-9]{1,2}|[0-9]{4,}))$"  # which cannot be thousands
_MONTH = r"(?m)^((0?[1-9]|1[0-2])\.(19|20)[0-9]{2}|(19|20)[0-9]{2}\.(0[1-9]|1[0-2]))$"  # 01.2024, 2024.01
_AS_A_FRAME = "Read it with pandas or its own library, and pass the frame"
# The first bytes of other formats, and what to say of each. A column's name may begin with the same letters,
# so the binary ones are not tried on text.
_BINARY_FORMATS = {
    rb"PAR1": "is a Parquet file. Give files of one format, and not through read_csv",
    rb"ARROW1|FEA1|\xff{4}": "is a Feather file. Give files of one format, and not through read_csv",
    rb"ORC|Obj\x01": "is ORC or Avro. Pass it as a Polars LazyFrame or a pyarrow Dataset",
    rb"\xd0\xcf\x11\xe0": "is a workbook. Save the sheet as CSV",
    rb"<stata_dta>|[\x6e-\x73][\x01\x02]\x01": f"is a Stata file. {_AS_A_FRAME}",
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*": f"is a SAS file. {_AS_A_FRAME}",
    rb"\$FL[23]": f"is an SPSS file. {_AS_A_FRAME}",
    rb"RD[XB][23]\n|[XB]\n\0\0\0": "is a file of R's. Write it as Parquet or CSV, or pass a pandas frame",
    rb"(?s)SQLite format 3|.{8}DUCK": "is a database. Pass a query as a DuckDB relation or a pandas frame",
}
_TEXT_FORMATS = {
    rb'\s*+(\[\s*+)?\{\s*+"': "is JSON. Pass it as a DuckDB relation or a Dask DataFrame",
    rb"(?i)\s*+<(!doctype|html|\?xml)": "is a web page or XML, and not a table",
}


@dataclass(frozen=True)
class Dialect:
    """How one file is written, and where its rows begin."""

    encoding: str
    is_guessed: bool  # the encoding is a guess among code pages
    is_plain: bool  # its head is ASCII, so that a code page may yet show
    sep: str
    newline: bytes
    names: tuple[str, ...]  # empty for a column without one
    is_shifted: bool  # the first cells are taken for row names, although R did not write the file
    marks: str  # the decimal marks that its first rows show, in any column
    points_are_months: bool  # those rows show a point, but only in such cells as 01.2024
    is_padded: bool  # the cells have spaces round them
    escape: str | None  # before a quote inside a cell, if that was said
    header: tuple[str, ...]  # the file's own names, or else those that it was given
    start: int  # of the rows, in bytes once it is decompressed and any wide encoding is UTF-8
    lines_before: int  # the rows
    is_splittable: bool  # a task can seek to any byte, so the file may be cut into parts

    @property
    def stored_encoding(self) -> str:
        """The encoding of the blocks that tasks read. A wide one is turned into UTF-8 on the way."""
        return "utf-8" if text_bytes.is_wide(self.encoding) else self.encoding


def dialect_of(file: File, data: CsvData, how_read: HowRead) -> Dialect | None:
    """Return how the file is written, or None if it has no text."""
    with text_bytes.open_raw(file) as handle:
        is_compressed = text_bytes.compression_of(handle)
        head = bytes(text_bytes.decompressed(handle, file).read(_HEAD_BYTES))
    _refuse_other_formats(file, head)
    encoding, is_guessed = _encoding_of(file, head, data, how_read)
    is_wide = text_bytes.is_wide(encoding)
    escape = data.escape or how_read.data.escape
    text = head.decode(encoding, "replace" if is_wide else _LOSSLESS)
    if len(re.findall("[\0-\x08]", text[:_SNIFFED].replace(data.sep or "\t", ""))) > _STRAY_CONTROLS:
        raise DataError(f"{file.location} is neither Parquet nor text in {encoding}. {_AS_A_FRAME}.")
    if not text.strip("\ufeff\x1a \t\r\n"):
        return None
    lines = _masked_lines(text, escape)
    if len(head) == _HEAD_BYTES:  # the last line may be cut short
        lines.pop()
    header, names = find_header(file, [line.removeprefix("\ufeff") for line in lines], data, how_read)
    cells = "\n".join(cell for row in header.rows for cell in row.cells)
    marks = _marks_in(cells)
    before_rows = "".join(lines[: header.end])
    if not before_rows and text.startswith("\ufeff"):
        before_rows = "\ufeff"
    sample_line = lines[(header.end or header.rows[0].end) - 1]  # the header's, or else the first row's
    return Dialect(
        encoding=encoding,
        is_guessed=is_guessed,
        is_plain=head.isascii() and not data.encoding and not is_wide,
        sep=header.sep,
        newline=b"\r" if sample_line.endswith("\r") else b"\n",
        names=names,
        is_shifted=header.is_shifted,
        marks=marks,
        points_are_months="." in marks and "." not in _marks_in(re.sub(_MONTH, "", cells)),
        is_padded=header.is_padded,
        escape=escape,
        header=header.clean_names if header.is_in_file else names,
        start=len(before_rows.encode("utf-8" if is_wide else encoding, _LOSSLESS)),
        lines_before=header.end,
        is_splittable=not (is_compressed or is_wide or web.is_url(file.location.path)),
    )


def _masked_lines(text: str, escape: str | None) -> list[str]:
    """Return the lines with their breaks, and with backslash escapes hidden if they seem to have any."""
    content = text.encode(errors=_LOSSLESS)
    if escape == "\\" or (not escape and quotes.shows_escapes(content, "\t;|,")):
        text = quotes.masked(content).decode(errors=_LOSSLESS)
    return io.StringIO(text, newline="").readlines()


def _marks_in(cells: str) -> str:
    """Return the decimal marks that some cells show. Each cell is on a line of its own."""
    return "".join(mark for mark in ".," if re.search(_FRACTION.replace("MARK", mark), cells))


def is_binary(head: bytes) -> bool:
    """Return whether the first bytes of a file have control characters that no table in ASCII has."""
    return re.search(rb"[\0-\x08\x15]", head[:_SNIFFED]) is not None


def _refuse_other_formats(file: File, head: bytes) -> None:
    """Raise a DataError with advice if the file's first bytes show another format."""
    formats = _TEXT_FORMATS | _BINARY_FORMATS if is_binary(head) else _TEXT_FORMATS
    for start, advice in formats.items():
        if re.match(start, head):
            raise DataError(f"{file.location} {advice}.")


def _encoding_of(file: File, head: bytes, data: CsvData, how_read: HowRead) -> tuple[str, bool]:
    """Return the file's encoding, and whether it is a guess."""
    marked = text_bytes.marked_encoding(head)
    if marked and data.encoding in (None, "utf-16", "utf-32", "utf-8-sig"):
        return marked, False
    if data.encoding:
        return data.encoding.removesuffix("-sig"), False
    try:
        head.decode()
    except UnicodeDecodeError as error:
        is_cut = error.start >= _HEAD_BYTES - 3  # the head may end inside a character
        if not is_cut and head[: error.start].isascii() and b"\0" not in head[:_SNIFFED]:
            return code_page(file, head, how_read)
    return "utf-8", False


def code_page(file: File, content: bytes, how_read: HowRead) -> tuple[str, bool]:
    """Return the encoding of content that is not UTF-8, and whether it is a guess. The fit's comes first."""
    if how_read.data.encoding:
        return how_read.data.encoding, False
    encoding = text_bytes.code_page_of(content)
    if encoding is None:
        raise DataError(
            f"{file.location} is not UTF-8. Name its encoding: talglm.read_csv(path, encoding=...)."
        )
    return encoding, True
