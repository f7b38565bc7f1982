"""Replaces a folder of outputs as a whole: by renaming on a disk, and by copying on an object store."""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import TYPE_CHECKING

from talglm.errors import DataError, TalglmError

if TYPE_CHECKING:
    from talglm.storage import Location

COMPLETE = "_SUCCESS"
_INCOMPLETE = "_INCOMPLETE"
# The files that talglm writes, and hidden ones.
_OWN_FILE = re.compile(r"part-\d+\.parquet|model-.*\.json|[_.].*")
_LARGEST_MARKER = 1 << 20  # bytes
_REQUESTS_AT_ONCE = 16


@contextlib.contextmanager
def replacing(folder: Location, contents: str) -> Iterator[Location]:
    """Give a draft folder to fill, which takes the folder's place if the block ends without an error.

    The draft's marker names its `contents`. Only an empty folder, or one with the same marker, is replaced.
    """
    signature = f"talglm {contents}\n".encode()
    if not _is_replaceable(folder, signature):
        raise DataError(
            f"{folder} holds something other than talglm's {contents}. Choose a new or empty folder."
        )
    draft = folder.sibling("draft")
    try:
        (draft / COMPLETE).write(signature)
        yield draft
        if folder.is_local:
            _rename_over(draft, folder)
        else:
            _copy_over(draft, folder)
    finally:
        _discard(draft)


def empty(folder: Location) -> None:
    """Delete all the files under a folder of an object store."""
    _for_each(lambda name: (folder / name).delete(), folder.names())


def _discard(draft: Location) -> None:
    """Remove a draft, once the tasks that may still be writing to it are shut out."""
    with contextlib.suppress(OSError, TalglmError):
        if draft.is_local:
            discarded = f"{draft.path}.discarded"
            os.rename(draft.path, discarded)
            draft = replace(draft, path=discarded)
        else:
            (draft / COMPLETE).delete()
    draft.remove()


def _is_replaceable(folder: Location, signature: bytes) -> bool:
    """Return whether the folder is absent, is empty, or holds only earlier output of the same kind."""
    info = folder.info()
    if info is None:
        return True
    if info["type"] != "directory":
        return False
    names = {location.name for location, _ in folder.entries()}
    if not names:
        return True
    markers = names & {COMPLETE, _INCOMPLETE}
    is_signed = any((folder / name).read(_LARGEST_MARKER) == signature for name in markers)
    return is_signed and all(map(_OWN_FILE.fullmatch, names))


def _rename_over(draft: Location, folder: Location) -> None:
    """Put a local draft in the folder's place. If that fails, put the old folder back."""
    previous = folder.sibling("previous")
    try:
        if folder.info():
            folder.attempt("write", lambda: os.rename(folder.path, previous.path))
        folder.attempt("write", lambda: os.rename(draft.path, folder.path))
    finally:
        if previous.info() and not folder.info():
            folder.attempt("write", lambda: os.rename(previous.path, folder.path))
        previous.remove()


def _copy_over(draft: Location, folder: Location) -> None:
    """Copy a draft over a folder of an object store, which cannot rename. Restore it after a failure."""
    previous = folder.sibling("previous")
    names = folder.names()
    try:
        _for_each(lambda name: _copy(folder / name, previous / name), names)
    except BaseException:
        previous.remove()
        raise
    try:
        _mirror(draft, folder)
    except BaseException:
        if COMPLETE in names:
            _mirror(previous, folder)  # if this fails too, the copy stays
        else:
            (folder / COMPLETE).remove()
            folder.remove()
        previous.remove()
        raise
    previous.remove()


def _mirror(source: Location, target: Location) -> None:
    """Make the target's files those of the source.

    While the files are mixed, one marker is absent to warn readers, and another lets a rerun go on.
    """
    names = source.names() - {COMPLETE, _INCOMPLETE}
    _copy(source / COMPLETE, target / _INCOMPLETE)
    (target / COMPLETE).delete()
    _for_each(lambda name: (target / name).delete(), target.names() - names - {_INCOMPLETE})
    _for_each(lambda name: _copy(source / name, target / name), names)
    _copy(source / COMPLETE, target / COMPLETE)
    (target / _INCOMPLETE).delete()


def _copy(source: Location, target: Location) -> None:
    target.attempt("write", lambda: source.fs.cp_file(source.path, target.path))


def _for_each(request: Callable[[str], None], names: Iterable[str]) -> None:
    """Make a request for each name, several at once."""
    pool = ThreadPoolExecutor(_REQUESTS_AT_ONCE)
    try:
        list(pool.map(request, names))
    finally:
        pool.shutdown(cancel_futures=True)
