"""A remote file, of which some ranges have been copied to local disk."""

from collections.abc import Iterable
from typing import NamedTuple

from talglm.storage import Location, RemoteFile
from talglm.storage.disk_cache import Cached


class Copy(NamedTuple):
    """The bytes of a file from `start` up to `end`."""

    start: int
    end: int
    content: Cached | None  # None if the disk has not taken them


class CopiedFile(RemoteFile):
    """Reads from the copies, and asks the store only for what they lack."""

    def __init__(self, location: Location, size: int, copies: Iterable[Copy]) -> None:
        super().__init__(location, size)
        self._copies = sorted(copies, key=lambda copy: copy.start)

    def read_range(self, start: int, end: int) -> bytes:
        """Return the bytes from `start` up to `end`."""
        parts = []
        at = start
        for copy in self._copies:
            if copy.content is None or copy.end <= at or copy.start >= end:
                continue
            content = copy.content.load()
            if content is None:
                continue
            if at < copy.start:
                parts.append(super().read_range(at, copy.start))
                at = copy.start
            parts.append(content[at - copy.start : end - copy.start])
            at = min(copy.end, end)
        if at < end:
            parts.append(super().read_range(at, end))
        return b"".join(parts)
