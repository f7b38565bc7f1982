"""Files on local disk or object storage: retried reads, atomic writes, and names without secrets."""

import contextlib
import io
import os
import re
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import fsspec
from fsspec.implementations.local import LocalFileSystem

from talglm.errors import DataError, SpecError, TalglmError, UnavailableError

T = TypeVar("T")
PathLike = str | os.PathLike[str]

BACK_OFF_SECONDS = (0.1, 0.4, 1.5, 4.0)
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
        waits = iter(BACK_OFF_SECONDS)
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
                if (wait := next(waits, None)) is None:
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
            self.fs.rm(self.path, recursive=True)

    @property
    def _is_device(self) -> bool:
        """Such as /dev/stdout or a pipe, which must be written to and not replaced."""
        return self.is_local and os.path.exists(self.path) and not os.path.isfile(self.path)

    def _write(self, content: bytes) -> None:
        if not self.is_local or self._is_device:
            self.fs.pipe_file(self.path, content)
            return
        target = Location(self.fs, os.path.realpath(self.path))
        os.makedirs(os.path.dirname(target.path), exist_ok=True)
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

    @contextlib.contextmanager
    def replacing_folder(self, contents: str) -> Iterator["Location"]:
        """Give a draft folder to fill. It takes this folder's place only once it is complete.

        The _SUCCESS marker says what the folder holds. One that holds anything else is never replaced.
        """
        if self.is_local and os.path.realpath(self.path) != self.path:
            self = Location(self.fs, os.path.realpath(self.path))
        signature, marker = f"talglm {contents}\n".encode(), self / "_SUCCESS"
        if (info := self.info()) and (
            info["type"] != "directory" or self.attempt("list", lambda: self.fs.ls(self.path))
        ):
            names = (
                []
                if info["type"] != "directory"
                else [p.rpartition("/")[2] for p in self.fs.ls(self.path, detail=False)]
            )
            is_ours = all(re.fullmatch(r"part-\d+\.parquet|[_.].*", name) for name in names)
            if not (is_ours and marker.info() and marker.read(1 << 20) == signature):
                raise DataError(
                    f"{self} holds something other than talglm's {contents}. Choose a new or empty folder."
                )
        draft, previous = self.sibling("draft"), self.sibling("previous")
        try:
            if self.is_local:
                self.attempt("write", lambda: os.makedirs(draft.path))
            (draft / "_SUCCESS").write(signature)
            yield draft
            if self.info():
                self._move(previous)
            try:
                draft._move(self)
            except BaseException:
                if previous.info():
                    self.remove()
                    previous._move(self)
                raise
            previous.remove()
        finally:
            draft.remove()

    def _move(self, target: "Location") -> None:
        if self.is_local:
            target.attempt("write", lambda: os.rename(self.path, target.path))
            return
        self.fs.invalidate_cache()
        # Names that start with "_" go last, so that a _SUCCESS marker never comes before its data.
        names = [path[len(self.path) + 1 :] for path in self.attempt("read", lambda: self.fs.find(self.path))]
        for name in sorted(names, key=lambda name: name.startswith("_")):
            (self / name)._copy(target / name)
        self.remove()

    def _copy(self, target: "Location") -> None:
        target.attempt("write", lambda: self.fs.cp_file(self.path, target.path))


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
