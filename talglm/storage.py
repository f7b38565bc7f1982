"""Files on local disk or object storage: retried reads, atomic writes, and names without secrets."""

import contextlib
import io
import os
import re
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, TypeVar

import fsspec
from fsspec.implementations.local import LocalFileSystem

from talglm.errors import DataError, SpecError, TalglmError, UnavailableError

T = TypeVar("T")
PathLike = str | os.PathLike[str]

BACK_OFF_SECONDS = (0.1, 0.4, 1.5, 4.0)
_PATIENCE_SECONDS = 60  # a store's own library may retry too, and the two would multiply
_REQUESTS_AT_ONCE = 16
_COMPLETE, _INCOMPLETE = "_SUCCESS", "_INCOMPLETE"
_LASTING = (FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError, FileExistsError)
_EXTRAS = {"s3": 'pip install ".[s3]" in a clone of talglm, or pip install s3fs'}


def redact(text: str) -> str:
    """The text without the user, password or query of any URL in it."""
    text = re.sub(r"(?<=://)[^\s/@]+(:[^\s@]*)?@", "", text)
    return re.sub(r"(://[^\s?'\"]*)\?[^\s'\"]*=[^\s'\"]*", r"\1", text)


@dataclass(frozen=True)
class Location:
    """A path on some file system. As text, it is safe to show."""

    fs: Any = field(repr=False)
    path: str

    @classmethod
    def of(cls, url: PathLike, storage_options: Mapping[str, Any] | None = None) -> "Location":
        if not isinstance(url, str | os.PathLike) or not os.fspath(url):
            raise SpecError(f"Expected a path or URL, not {url!r}.")
        url = os.fspath(url)
        try:
            fs, path = fsspec.core.url_to_fs(url, **(storage_options or {}))
        except ImportError as error:
            remedy = _EXTRAS.get(url.partition("://")[0], error)
            raise SpecError(f"Reading {redact(url)} needs another package: {remedy}") from None
        except (ValueError, TypeError) as error:
            raise SpecError(redact(f"Cannot open {url}: {error}")) from None
        except OSError as error:
            raise UnavailableError(redact(f"Cannot reach {url}: {error}")) from None
        if "://" in url and re.match(r"[^/:]+:(?!//)[^@]*@", path):  # its errors would quote the secret
            raise SpecError(
                f"{redact(url)} takes no credentials in its URL. Give them in the environment, "
                "or as storage_options."
            )
        return cls(fs, path)

    def __str__(self) -> str:
        return self.path if self.is_local else redact(self.fs.unstrip_protocol(self.path))

    def __truediv__(self, name: str) -> "Location":
        return Location(self.fs, f"{self.path.rstrip('/')}/{name}")

    @property
    def is_local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    def sibling(self, role: str) -> "Location":
        """A hidden, unused name in the same folder, which readers of Parquet pass over."""
        folder, _, name = self.path.rstrip("/").rpartition("/")
        return Location(self.fs, f"{folder}/.{name[:100]}.{uuid.uuid4().hex[:8]}.{role}")

    def attempt(self, verb: str, action: Callable[[], T]) -> T:
        """Run one storage operation, riding out passing faults of a remote store."""
        waits, deadline = iter(BACK_OFF_SECONDS), time.monotonic() + _PATIENCE_SECONDS
        while True:
            try:
                return action()
            except (TalglmError, MemoryError):
                raise
            except Exception as error:  # each store has its own classes for network faults
                if self.is_local and not isinstance(error, OSError):
                    raise
                reason = "it does not exist" if isinstance(error, FileNotFoundError) else None
                reason = reason or getattr(error, "strerror", None) or str(error) or type(error).__name__
                message = redact(f"Cannot {verb} {self}: {reason.rstrip('.')}.")
                if self.is_local or isinstance(error, _LASTING) or "Credentials" in type(error).__name__:
                    raise DataError(message) from None
                if (wait := next(waits, None)) is None or time.monotonic() > deadline:
                    raise UnavailableError(message) from None
                time.sleep(wait)

    def info(self) -> dict[str, Any] | None:
        """What the store says of this path now, or None if there is nothing."""

        def look() -> dict[str, Any] | None:
            self.fs.invalidate_cache(self.path)
            try:
                return dict(self.fs.info(self.path))
            except (FileNotFoundError, NotADirectoryError):
                return None

        return self.attempt("read", look)

    def read(self, most_bytes: float = float("inf")) -> bytes:
        size = (self.info() or {}).get("size") or 0
        if size > most_bytes:
            raise DataError(f"{self} has {size:,} bytes, which is over the limit of {most_bytes:,}.")
        return self.attempt("read", lambda: bytes(self.fs.cat_file(self.path)))

    def write(self, content: bytes) -> None:
        """Write whole or not at all. Object stores do so by themselves."""
        self.attempt("write", lambda: self._write(content))

    def check_writable(self) -> None:
        """Fail now, and not after the work whose result goes here."""
        if (self.info() or {}).get("type") == "directory":
            raise DataError(f"Cannot write {self}: it is a folder. Give the name of a file.")
        if self._is_device:
            return
        probe = self.sibling("probe")
        self.attempt("write", lambda: probe._write(bytes(4096)))
        probe.remove()

    def remove(self) -> None:
        with contextlib.suppress(Exception):  # tidying must not hide the error that led to it
            if not self.is_local:
                _each(lambda name: (self / name)._delete(), self._names())
                if (info := self.info()) is None or info["type"] == "file":
                    self._delete()
                    return
            self.fs.rm(self.path, recursive=True)

    @property
    def _is_device(self) -> bool:
        """Such as a pipe, /dev/stdout or a pod's /dev/termination-log: to be written to, not replaced."""
        is_special = os.path.dirname(self.path) in ("/dev", "/dev/fd") or not os.path.isfile(self.path)
        return self.is_local and os.path.exists(self.path) and is_special

    def _write(self, content: bytes) -> None:
        if not self.is_local or self._is_device:
            self.fs.pipe_file(self.path, content)
            return
        os.makedirs(os.path.dirname(os.path.realpath(self.path)), exist_ok=True)
        self._replace_file(content)

    def _replace_file(self, content: bytes) -> None:
        target = Location(self.fs, os.path.realpath(self.path))
        draft = target.sibling("draft")
        try:
            with open(draft.path, "wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            os.replace(draft.path, target.path)
        except BaseException:
            draft.remove()
            raise

    def _names(self) -> set[str]:
        """Of all the files under this folder."""
        self.fs.invalidate_cache()
        prefix = f"{self.path.rstrip('/')}/"
        paths = self.attempt("list", lambda: self.fs.find(self.path))
        return {path.removeprefix(prefix) for path in paths if path.startswith(prefix)} - {""}

    def _copy(self, target: "Location") -> None:
        target.attempt("write", lambda: self.fs.cp_file(self.path, target.path))

    def _delete(self) -> None:
        def delete() -> None:
            with contextlib.suppress(FileNotFoundError):
                self.fs.rm_file(self.path)

        self.attempt("delete", delete)

    @contextlib.contextmanager
    def replacing_folder(self, contents: str) -> Iterator["Location"]:
        """Give a draft folder to fill. It takes this folder's place only once it is complete.

        The _SUCCESS marker says what the folder holds. One that holds anything else is never replaced.
        """
        folder = Location(self.fs, os.path.realpath(self.path)) if self.is_local else self
        signature = f"talglm {contents}\n".encode()
        if not _is_replaceable(folder, signature):
            raise DataError(
                f"{folder} holds something other than talglm's {contents}. Choose a new or empty folder."
            )
        draft = folder.sibling("draft")
        try:
            (draft / _COMPLETE).write(signature)
            yield _Draft(draft.fs, draft.path)
            (_rename_over if self.is_local else _copy_over)(draft, folder)
        finally:
            _discard(draft)


class _Draft(Location):
    """A draft folder, or a file in one. A task that outlives its job must not bring the folder back."""

    def __truediv__(self, name: str) -> "_Draft":
        return _Draft(self.fs, super().__truediv__(name).path)

    def _write(self, content: bytes) -> None:
        if self.is_local:
            self._replace_file(content)
            return
        self.fs.pipe_file(self.path, content)
        if (Location(self.fs, self.path.rpartition("/")[0]) / _COMPLETE).info() is None:
            self._delete()
            raise FileNotFoundError(self.path)


def _discard(draft: Location) -> None:
    """First shut out the tasks that may still be writing to it."""
    with contextlib.suppress(OSError, TalglmError):
        if draft.is_local:
            os.rename(draft.path, discarded := f"{draft.path}.discarded")
            draft = Location(draft.fs, discarded)
        else:
            (draft / _COMPLETE)._delete()
    draft.remove()


def _is_replaceable(folder: Location, signature: bytes) -> bool:
    if (info := folder.info()) is None or info["type"] != "directory":
        return info is None
    paths = folder.attempt("list", lambda: folder.fs.ls(folder.path, detail=False))
    names = {path.rstrip("/").rpartition("/")[2] for path in paths if path.rstrip("/") != folder.path}
    is_signed = any((folder / name).read(1 << 20) == signature for name in names & {_COMPLETE, _INCOMPLETE})
    return not names or (is_signed and all(re.fullmatch(r"part-\d+\.parquet|[_.].*", n) for n in names))


def _rename_over(draft: Location, folder: Location) -> None:
    previous = folder.sibling("previous")
    try:
        if folder.info():
            folder.attempt("write", lambda: os.rename(folder.path, previous.path))
        folder.attempt("write", lambda: os.rename(draft.path, folder.path))
    finally:
        if previous.info() and not folder.info():
            os.rename(previous.path, folder.path)
        previous.remove()


def _copy_over(draft: Location, folder: Location) -> None:
    """An object store cannot rename. Keep a copy of the old files, to put back if the new ones fail."""
    previous, names = folder.sibling("previous"), folder._names()
    try:
        _each(lambda name: (folder / name)._copy(previous / name), names)
    except BaseException:
        previous.remove()
        raise
    try:
        _mirror(draft, folder)
    except BaseException:
        if _COMPLETE in names:
            _mirror(previous, folder)  # if this fails too, the copy stays
        else:
            (folder / _COMPLETE).remove()
            folder.remove()
        previous.remove()
        raise
    previous.remove()


def _mirror(source: Location, target: Location) -> None:
    """While the files are mixed, one marker is absent to warn readers, and another lets a rerun go on."""
    names = source._names() - {_COMPLETE, _INCOMPLETE}
    (source / _COMPLETE)._copy(target / _INCOMPLETE)
    (target / _COMPLETE)._delete()
    _each(lambda name: (target / name)._delete(), target._names() - names - {_INCOMPLETE})
    _each(lambda name: (source / name)._copy(target / name), names)
    (source / _COMPLETE)._copy(target / _COMPLETE)
    (target / _INCOMPLETE)._delete()


def _each(request: Callable[[str], None], names: Iterable[str]) -> None:
    pool = ThreadPoolExecutor(_REQUESTS_AT_ONCE)
    try:
        list(pool.map(request, names))
    finally:
        pool.shutdown(cancel_futures=True)


class RemoteFile(io.RawIOBase):
    """A remote file whose every read is one retried request, with nothing read ahead."""

    def __init__(self, location: Location, size: int) -> None:
        self._location, self._size, self._position = location, size, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def read(self, size: int = -1) -> bytes:
        start, location = self._position, self._location
        end = self._position = self._size if size < 0 else min(start + size, self._size)
        if end <= start:
            return b""
        return location.attempt(
            "read", lambda: bytes(location.fs.cat_file(location.path, start=start, end=end))
        )
