"""Opens a file for Arrow to read in any order, on this machine or in a store."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import pyarrow as pa

from talglm.data.files.listing import File
from talglm.errors import DataError, TalglmError
from talglm.memory import is_out_of_memory
from talglm.storage.copied_file import CopiedFile, Copy


@contextlib.contextmanager
def opened(
    file: File,
    diagnosis: Callable[[File, Exception], str],
    copies: Iterable[Copy] = (),
    *,
    is_mapped: bool = False,
) -> Iterator[Any]:
    """Open a file, with any copies of its bytes. Whatever goes wrong becomes an error naming it.

    `diagnosis` gives the message for an error of Arrow's. A local file that `is_mapped` is read without
    copying, and only where it is looked at.
    """
    location = file.location
    if file.size < 0:
        raise DataError(
            f"The server does not give the size of {location}, which is read from its end. "
            "Download the file first."
        )
    try:
        if location.is_local:
            open_local = pa.memory_map if is_mapped else pa.OSFile
            handle = location.attempt("read", lambda: open_local(location.path))
        else:
            handle = CopiedFile(location, file.size, copies)
        with handle:
            yield handle
    except MemoryError:
        raise
    except (pa.ArrowException, OSError, TalglmError, UnicodeError) as error:
        if is_out_of_memory(error):
            raise MemoryError(str(error)) from error
        if isinstance(error, DataError) or not isinstance(error, TalglmError):
            file.check_unchanged()
        if isinstance(error, TalglmError):
            raise
        raise DataError(diagnosis(file, error)) from None
