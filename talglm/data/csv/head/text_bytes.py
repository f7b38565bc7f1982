"""Opens and decompresses a text file, and finds its encoding."""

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

_COMPRESSIONS = {  # by their first bytes
    b"\x1f\x8b": "gzip",
    b"BZh91AY": "bz2",
    b"\xfd7zXZ": "xz",
    b"\x28\xb5\x2f\xfd": "zstd",
    b"\x04\x22\x4d\x18": "lz4",
    b"PK\x03\x04": "zip",
}
_BYTE_ORDER_MARKS = {  # UTF-32's come first, since one of them begins with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_WESTERN = "cp1252"  # the commonest code page
_WESTERN_MARGIN = 0.1  # it wins unless another reads this much less oddly
_CODE_PAGES = [*(f"cp{n}" for n in (1252, 1250, 1251, 1253, 1255, 1256, 932, 949, 850)), "gb18030", "big5"]
_BUFFER = 1 << 18  # bytes, for a file that is not local
_UTF16_SAMPLE = 400  # bytes, in which the zeros of UTF-16 are counted
_CODE_PAGE_SAMPLE = 1 << 15  # bytes of words, from which a code page is guessed


class MalformedError(Exception):
    """A problem at some byte of a block. Whoever catches it finds the line."""

    def __init__(self, problem: str, at: int) -> None:
        self.problem = problem
        self.at = at


@contextlib.contextmanager
def open_raw(file: File) -> Iterator[Any]:
    """Open the file's stored bytes. Whatever goes wrong in reading them becomes an error that names it."""
    location = file.location

    def open_it() -> Any:
        if location.is_local:
            return open(location.path, "rb")
        if web.is_url(location.path):  # whose ranges and size cannot be relied on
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
    """A web server's response as a stream, which says so if the download breaks off."""

    def __init__(self, response: Any, file: File) -> None:
        self._response = response
        self._file = file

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
    """Return the name of an open file's compression, or None, without moving in the file."""
    start = handle.peek(8)
    if start.startswith(b"BZh"):
        start = b"BZh9" + start[4:]  # the digit is the size of a block, and may be any
    return next((name for magic, name in _COMPRESSIONS.items() if start.startswith(magic)), None)


def decompressed(handle: Any, file: File) -> Any:
    """Return a stream of an open file's content, whatever its compression."""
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
            return _only_member(handle, file)
        case name:
            return pa.CompressedInputStream(handle, name)


def _only_member(handle: Any, file: File) -> Any:
    """Return a stream of the one file in a zip archive. Refuse a workbook, and any other archive."""
    if not handle.seekable():  # a zip is read from its end
        handle = io.BufferedReader(RemoteFile(file.location, file.size))
    archive = zipfile.ZipFile(handle)
    members = [m for m in archive.infolist() if not (m.is_dir() or m.filename.startswith(("__MACOSX", ".")))]
    if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
        raise DataError(f"{file.location} is a workbook or a document. Save the sheet as CSV.")
    if len(members) != 1 or members[0].flag_bits & 1:  # the first flag is for encryption
        raise DataError(f"{file.location} is encrypted, or does not hold exactly one file. Unpack it first.")
    return archive.open(members[0])


def is_wide(encoding: str) -> bool:
    """Return whether the encoding, like UTF-16, has other bytes than ASCII for commas, quotes and breaks."""
    return not 'a,"\n'.encode(encoding).endswith(b'a,"\n')


def as_utf8(stream: Any, encoding: str) -> Any:
    """Return a stream that gives this one's text in UTF-8."""
    return pa.transcoding_input_stream(pa.PythonFile(stream, mode="r"), encoding, "utf-8")


def marked_encoding(head: bytes) -> str | None:
    """Return the encoding that a byte-order mark or the zero bytes of UTF-16 show, or else None."""
    for mark, name in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return name
    # In UTF-16 each ASCII character has a zero byte, always on the same side.
    sample = head[:_UTF16_SAMPLE]
    even_zeros = sample[0::2].count(0)
    odd_zeros = sample[1::2].count(0)
    fewer, more = sorted((even_zeros, odd_zeros))
    has_many_zeros = more > 0 and 8 * more >= len(sample)
    are_on_one_side = 4 * fewer <= more
    if not (has_many_zeros and are_on_one_side):
        return None
    return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"


def code_page_of(content: bytes) -> str | None:
    """Return the likeliest code page of bytes that are not UTF-8, from their words that are not ASCII."""
    from charset_normalizer import from_bytes

    cells = content.translate(bytes.maketrans(b'\r\n\t,;"', b"\n" * 6)).split(b"\n")
    sample = b" ".join(dict.fromkeys(cell for cell in cells if not cell.isascii()))[:_CODE_PAGE_SAMPLE]
    matches = list(from_bytes(sample, cp_isolation=_CODE_PAGES, threshold=1.0, enable_fallback=False))
    if not matches:
        return None
    most_chaos = matches[0].chaos + _WESTERN_MARGIN
    is_western = any(
        _WESTERN in match.could_be_from_charset and match.chaos <= most_chaos for match in matches
    )
    return _WESTERN if is_western else str(matches[0].encoding)


def readable_records(reader: Iterator[list[str]]) -> Iterator[list[str]]:
    """Yield the records of Python's CSV reader, with an empty one for any that is too long for it."""
    while True:
        try:
            yield from reader
        except csv.Error:
            yield []
        else:
            return
