"""What the first lines of a file say: its encoding, its separator, and where its header is."""

import io
import re
from dataclasses import dataclass

from talglm.data.csv import quotes, text_bytes
from talglm.data.csv.header import layout_of
from talglm.data.csv.how_read import Habits
from talglm.data.csv.options import CsvData
from talglm.data.files.listing import File
from talglm.errors import DataError
from talglm.storage import web

_HEAD_BYTES = 1 << 20
_STRAY_CONTROLS = 2  # in a thousand characters of text; binary data has about thirty
_LOSSLESS = "surrogateescape"
_FRACTION = r"(?m)^[-+]?(0[MARK][0-9]+|[0-9]+[MARK]([0-9]{1,2}|[0-9]{4,}))$"  # which cannot be thousands
_MONTH = r"(?m)^((0?[1-9]|1[0-2])\.(19|20)[0-9]{2}|(19|20)[0-9]{2}\.(0[1-9]|1[0-2]))$"  # 01.2024, 2024.01
_AS_A_FRAME = "Read it with pandas or its own library, and pass the frame"
_BINARY_FORMATS = {  # a column's name may begin with the same letters, so these are not tried on text
    rb"PAR1": "is a Parquet file. Give files of one format, and not through read_csv",
    rb"ORC|Obj\x01|ARROW1": "is ORC, Avro or Arrow. Pass it as a Polars LazyFrame or a pyarrow Dataset",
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
    encoding: str
    is_guessed: bool  # the encoding, among code pages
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
    lines_before: int
    is_splittable: bool

    @property
    def stored_encoding(self) -> str:
        """That of the blocks which are read."""
        return "utf-8" if text_bytes.is_wide(self.encoding) else self.encoding


def dialect_of(file: File, data: CsvData, habits: Habits) -> Dialect | None:
    """Return how the file is written, or None if it has no text."""
    with text_bytes.raw(file) as handle:
        is_compressed = text_bytes.compression_of(handle)
        head = bytes(text_bytes.decompressed(handle, file).read(_HEAD_BYTES))
    _refuse_other_formats(file, head)
    encoding, is_guessed = _encoding(file, head, data, habits)
    is_wide, escape = text_bytes.is_wide(encoding), data.escape or habits.data.escape
    stored, text = (
        "utf-8" if is_wide else encoding,
        head.decode(encoding, "replace" if is_wide else _LOSSLESS),
    )
    if len(re.findall("[\0-\x08]", text[:1000].replace(data.sep or "\t", ""))) > _STRAY_CONTROLS:
        raise DataError(f"{file.location} is neither Parquet nor text in {encoding}. {_AS_A_FRAME}.")
    if not text.strip("\ufeff\x1a \t\r\n"):
        return None
    content = text.encode(errors=_LOSSLESS)
    if escape == "\\" or (not escape and quotes.shows_escapes(content, "\t;|,")):
        text = quotes.masked(content).decode(errors=_LOSSLESS)
    lines = io.StringIO(text, newline="").readlines()
    lines = lines[:-1] if len(head) == _HEAD_BYTES else lines
    header, names = layout_of(file, [line.removeprefix("\ufeff") for line in lines], data, habits)
    cells = "\n".join(cell for record in header.later for cell in record.cells)
    before = "".join(lines[: header.end]) or "\ufeff" * text.startswith("\ufeff")
    marks = _marks_in(cells)
    first_end = header.end or header.later[0].end
    return Dialect(
        encoding=encoding,
        is_guessed=is_guessed,
        is_plain=head.isascii() and not data.encoding and not is_wide,
        sep=header.sep,
        newline=b"\r" if lines[first_end - 1].endswith("\r") else b"\n",
        names=names,
        is_shifted=header.is_shifted,
        marks=marks,
        points_are_months="." in marks and "." not in _marks_in(re.sub(_MONTH, "", cells)),
        is_padded=header.is_padded,
        escape=escape,
        header=header.labels if header.end > header.start else names,
        start=len(before.encode(stored, _LOSSLESS)),
        lines_before=header.end,
        is_splittable=not (is_compressed or is_wide or web.is_url(file.location.path)),
    )


def _marks_in(cells: str) -> str:
    """Return the decimal marks that some cells show. Each cell is on a line of its own."""
    return "".join(mark for mark in ".," if re.search(_FRACTION.replace("MARK", mark), cells))


def is_binary(head: bytes) -> bool:
    """Return whether the first bytes of a file have control characters that no table in ASCII has."""
    return re.search(rb"[\0-\x08\x15]", head[:1000]) is not None


def _refuse_other_formats(file: File, head: bytes) -> None:
    formats = _TEXT_FORMATS | (_BINARY_FORMATS if is_binary(head) else {})
    for start, advice in formats.items():
        if re.match(start, head):
            raise DataError(f"{file.location} {advice}.")


def _encoding(file: File, head: bytes, data: CsvData, habits: Habits) -> tuple[str, bool]:
    """Return the file's encoding, and whether it is a guess."""
    marked = text_bytes.marked_encoding(head)
    if marked and data.encoding in (None, "utf-16", "utf-32", "utf-8-sig"):
        return marked, False
    if data.encoding:
        return data.encoding.removesuffix("-sig"), False
    try:
        head.decode()
    except UnicodeDecodeError as error:
        is_cut = error.start >= _HEAD_BYTES - 3
        if not is_cut and head[: error.start].isascii() and b"\0" not in head[:1000]:
            return code_page(file, head, habits)
    return "utf-8", False


def code_page(file: File, content: bytes, habits: Habits) -> tuple[str, bool]:
    """Return the encoding of content that is not UTF-8, and whether it is a guess. The fit's is none."""
    if fitted := habits.data.encoding:
        return fitted, False
    if (encoding := text_bytes.code_page_of(content)) is None:
        raise DataError(
            f"{file.location} is not UTF-8. Name its encoding: talglm.read_csv(path, encoding=...)."
        )
    return encoding, True
