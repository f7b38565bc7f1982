"""Reads and writes files that only their owner may read, since they hold some of the user's rows."""

import contextlib
import os
from pathlib import Path

from talglm.storage import Location

_FOLDER_MODE = 0o700
_FILE_MODE = 0o600


def make_folder(folder: Location) -> None:
    """Make a local folder that only its owner may enter, unless it exists. A store has no folders."""
    if folder.is_local:
        folder.attempt("write", lambda: os.makedirs(folder.path, _FOLDER_MODE, exist_ok=True))


def read(file: Location) -> bytes:
    """Return the file's bytes, from a single request."""
    if file.is_local:
        return file.attempt("read", Path(file.path).read_bytes)
    return file.attempt("read", lambda: bytes(file.fs.cat_file(file.path)))


def write(file: Location, content: bytes) -> None:
    """Write the file whole or not at all. In a store, it gets the permissions of its bucket.

    It is not flushed to the disk, so it needs a checksum: a crash of the machine may leave it damaged.
    """
    if file.is_local:
        file.attempt("write", lambda: _replace(file, content))
    else:
        file.write(content)


def _replace(file: Location, content: bytes) -> None:
    """Write a local draft, and rename it over the file."""
    draft = file.sibling("draft")
    try:
        with open(draft.path, "xb", opener=lambda path, flags: os.open(path, flags, _FILE_MODE)) as handle:
            handle.write(content)
        os.replace(draft.path, file.path)
    except BaseException:
        with contextlib.suppress(OSError):
            os.remove(draft.path)
        raise
