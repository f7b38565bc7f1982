"""Where temporary files go, and what is said if they cannot be written."""

import contextlib
import os
import tempfile
from collections.abc import Iterator

from talglm import lazy_dask
from talglm.errors import DataError
from talglm.memory import is_out_of_memory


def folder() -> str:
    """Return Dask's temporary folder, which is the system's unless it is set."""
    chosen = lazy_dask.config.get("temporary-directory", None)
    return os.fspath(chosen) if chosen else tempfile.gettempdir()


@contextlib.contextmanager
def writing() -> Iterator[None]:
    """Turn a failure to write a temporary file, within the block, into a DataError that says what to do."""
    try:
        os.makedirs(folder(), exist_ok=True)
        yield
    except OSError as error:
        if is_out_of_memory(error):
            raise
        raise DataError(
            f"Cannot write a temporary file in {folder()}: {error.strerror or error}. Free some space there, "
            "or name another folder in DASK_TEMPORARY_DIRECTORY."
        ) from None
