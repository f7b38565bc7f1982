"""The bytes of a text file: decompressed, and in an encoding that is found."""

import bz2
import codecs
import contextlib
import csv
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from talglm.data.files.listing import File
from talglm.errors import DataError, UnavailableError
from talglm.memory import is_out_of_memory
from talglm.storage import RemoteFile, redact, web

_MAGIC = {
    b"\x1f\x8b": "gzip", b"BZh91AY": "bz2", b"\xfd7zXZ": "xz", b"\x28\xb5\x2f\xfd": "zstd",
    b"\x04\x22\x4d\x18": "lz4",    b"PK\x03\x04": "zip",
}  # fmt: skip
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le", codecs.BOM_UTF32_BE: "utf-32-be", codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be",
}  # fmt: skip
_WESTERN, _MARGIN = "cp1252", 0.1  # the commonest code page wins unless another reads this much less oddly
_CODE_PAGES = [*(f"cp{n}" for n in (1252, 1250, 1251, 1253, 1255, 1256, 932, 949, 850)), "gb18030", "big5"]
_BUFFER = 1 << 18


class MalformedError(Exception):
    """Says what is wrong, and at which byte of a block. Whoever catches it finds the line."""

    def __init__(self, problem: str, at: int) -> None:
        self.problem, self.at = problem, at


@contextlib.contextmanager
def raw(file: File) -> Iterator[Any]:
    """Whatever goes wrong while it is read becomes an error that names it."""
    location, is_web = file.location, web.is_url(file.location.path)

    def open_it() -> Any:
        if location.is_local:
            return open(location.path, "rb")
        if is_web:  # whose ranges and size cannot be relied on
            return io.BufferedReader(_Download(location.fs.open(location.path, block_size=0), file), _BUFFER)
        return io.BufferedReader(RemoteFile(location, file.size), _BUFFER)

    try:
        with location.attempt("read", open_it) as handle:
            yield handle
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, NotImplementedError) as error:
        if is_out_of_memory(error):
            raise MemoryError(str(error)) from error
        file.check_unchanged()
        raise DataError(f"{location} is damaged or cut short: {str(error).rstrip('.')}.") from None


class _Download(io.RawIOBase):
    def __init__(self, response: Any, file: File) -> None:
        self._response, self._file = response, file

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            content = self._response.read(len(buffer))
        except Exception as error:  # each library has its own classes
            raise UnavailableError(
                redact(f"The download of {self._file.location} broke off: {error!r}.")
            ) from None
        buffer[: len(content)] = content
        return len(content)

    def close(self) -> None:
        self._response.close()
        super().close()


def compression_of(handle: Any) -> str | None:
    start = handle.peek(8)
    start = b"BZh9" + start[4:] if start.startswith(b"BZh") else start  # the digit is the block's size
    return next((name for magic, name in _MAGIC.items() if start.startswith(magic)), None)


def decompressed(handle: Any, file: File) -> Any:
    match compression_of(handle):
        case None:
            return handle
        case "gzip":
            return gzip.GzipFile(fileobj=handle)
        case "bz2":
            return bz2.BZ2File(handle)
        case "xz":
            return lzma.LZMAFile(handle)
        case "zip":
            return _only_member(
                handle if handle.seekable() else io.BufferedReader(RemoteFile(file.location, file.size)), file
            )
        case name:
            return pa.CompressedInputStream(handle, name)


def _only_member(handle: Any, file: File) -> Any:
    archive = zipfile.ZipFile(handle)
    members = [m for m in archive.infolist() if not (m.is_dir() or m.filename.startswith(("__MACOSX", ".")))]
    if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
        raise DataError(f"{file.location} is a workbook or a document. Save the sheet as CSV.")
    if len(members) != 1 or members[0].flag_bits & 1:
        raise DataError(f"{file.location} is encrypted, or does not hold exactly one file. Unpack it first.")
    return archive.open(members[0])


def is_wide(encoding: str) -> bool:
    """Whether its ASCII characters are other than ASCII's bytes."""
    return not 'a,"\n'.encode(encoding).endswith(b'a,"\n')


def as_utf8(stream: Any, encoding: str) -> Any:
    return pa.transcoding_input_stream(pa.PythonFile(stream, mode="r"), encoding, "utf-8")


def marked_encoding(head: bytes) -> str | None:
    """By a byte-order mark, or by the zero bytes of UTF-16."""
    if marked := next((name for mark, name in _MARKS.items() if head.startswith(mark)), None):
        return marked
    even, odd = (head[start:400:2].count(0) for start in (0, 1))
    return (
        None
        if 8 * max(even, odd) < min(len(head), 400) or not head or 4 * min(even, odd) > max(even, odd)
        else "utf-16-le"
        if odd > even
        else "utf-16-be"
    )


def code_page_of(content: bytes) -> str | None:
    """Of bytes that are not UTF-8. The words that are not ASCII decide."""
    from charset_normalizer import from_bytes

    cells = content.translate(bytes.maketrans(b'\r\n\t,;"', b"\n" * 6)).split(b"\n")
    sample = b" ".join(dict.fromkeys(cell for cell in cells if not cell.isascii()))[: _BUFFER // 8]
    matches = list(from_bytes(sample, cp_isolation=_CODE_PAGES, threshold=1.0, enable_fallback=False))
    if not matches:
        return None
    is_western = any(
        _WESTERN in m.could_be_from_charset and m.chaos <= matches[0].chaos + _MARGIN for m in matches
    )
    return _WESTERN if is_western else str(matches[0].encoding)


def readable(reader: Iterator[list[str]]) -> Iterator[list[str]]:
    """A line that is too long for Python's reader counts as empty."""
    while True:
        try:
            yield from reader
        except csv.Error:
            yield []
        else:
            return
