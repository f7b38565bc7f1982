"""A checkpoint: a fit in progress, with the passes made since its last step; or the finished model."""

import contextlib
import zipfile
import zlib
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from talglm.errors import DataError, listing
from talglm.formats import archive, checkpoint_v1, checkpoint_v2, checkpoint_v3, model_file
from talglm.formats.checkpoint_v2 import SavedFit, SavedPass
from talglm.inference.record import Record
from talglm.kernels.reducers.importance import Kept
from talglm.kernels.request import Read, Reply, Request, Requests
from talglm.kernels.sums import Pieces, Sums
from talglm.storage import Location, PathLike

T = TypeVar("T")
Identity = Mapping[str, Mapping[str, str]]
"""A fit's "options" and "data", each as texts by name."""

FORMAT = 3
_FORMATS = {1: checkpoint_v1, 2: checkpoint_v2, 3: checkpoint_v3}
_DAMAGE = (
    zipfile.BadZipFile, zlib.error, AttributeError, EOFError, LookupError, RuntimeError, TypeError, ValueError
)  # fmt: skip


class CheckpointStore:
    """Without a path, it remembers nothing."""

    def __init__(self, path: PathLike | Location | None, identity: Callable[[], Identity]) -> None:
        self._location = _location_of(path)
        self._identity = identity() if self._location else {}
        self._format, stored, passes = self._load(self._location) if self._location else (FORMAT, None, ())
        self.saved = stored if isinstance(stored, SavedFit) else None
        self.finished = model_file.loads(stored, "in the checkpoint") if isinstance(stored, str) else None
        earlier = self.saved or self.finished
        self._passes_before = sum(read.is_pass for read in earlier.history) if earlier else 0
        self._replayed: set[float] = set()
        self._earlier: dict[str, SavedPass] = {each.request: each for each in passes}
        self._passes: list[SavedPass] = []  # since the state was saved
        self._is_written = True

    @property
    def resumed_from_pass(self) -> int:
        return self._passes_before + len(self._replayed)

    def flush(self) -> None:
        if not self._is_written:  # after most passes the state has been saved, and there is nothing to do
            self._write(self.saved)

    def save(self, saved: SavedFit) -> None:
        if self._location:
            self.saved, self._passes = saved, []
            self._write(saved)

    def finish(self, record: Record) -> None:
        """A fit that has not converged is not kept, so that a larger budget can go on with it."""
        if self._location and not record.method.trouble:
            self._passes = []
            self._write(model_file.dumps(record))

    def replaying(self, fit: Requests[T], on_replay: Callable[[Read], None]) -> Requests[T]:
        """The same fit, whose passes are saved as it goes, and answered from here if they were before.

        A step may take several passes, as when it checks for collinearity, and a generator cannot be saved.
        So a resumed fit makes that step again, and its requests are the same.
        """
        try:
            request = next(fit)
            while True:
                request = fit.send((yield from self._answer(request, on_replay)))
        except StopIteration as stop:
            return stop.value  # type: ignore[no-any-return]

    def _answer(self, request: Request, on_replay: Callable[[Read], None]) -> Requests[Reply]:
        if not self._location or request.sample is not None or request.chunks is not None:
            return (yield request)
        if self._earlier and (
            saved := self._earlier.pop(_FORMATS[self._format].digest(request.reducers), None)
        ):
            reply = Reply(Sums.of_flat(saved.sums), saved.read)
            self._replayed.add(saved.read.seconds)  # several fits may have shared it
            on_replay(saved.read)
        else:
            self.flush()
            reply = yield request
        # Rows are never stored.
        has_rows = any(isinstance(value, list | Kept | Pieces) for _, value in reply.sums.flat())
        if reply.read and not (request.stages or has_rows):
            self._passes.append(
                SavedPass(checkpoint_v3.digest(request.reducers), reply.read, tuple(reply.sums.flat()))
            )
            self._is_written = False
        return reply

    def _write(self, state: SavedFit | str | None) -> None:
        assert self._location
        header = {"format": FORMAT, "identity": self._identity}
        values = {"state": state, "passes": self._passes}
        self._location.write(archive.write(header, values, checkpoint_v3.describe))
        self._is_written = True

    def _load(self, location: Location) -> tuple[int, Any, tuple[SavedPass, ...]]:
        location.check_writable()
        if location.info() is None:
            return FORMAT, None, ()
        content = location.read()
        try:
            stored = archive.Archive(content)
            if (version := stored.document["format"]) > FORMAT:
                raise DataError(f"The checkpoint {location} is from a newer talglm. Upgrade, or delete it.")
            if differences := _differences(stored.document["identity"], self._identity):
                raise DataError(
                    f"The checkpoint {location} is from another fit: {listing(differences, 4)}. "
                    "Delete it to start again, or choose another path."
                )
            parts = [stored.document["state"], stored.document.get("passes", [])]
            state, passes = stored.unpacked(parts, _FORMATS[version].READERS)
            return version, state, passes
        except DataError:
            raise
        except _DAMAGE:
            raise DataError(
                f"{location} is damaged, or is not a talglm checkpoint. Delete it, or choose another path."
            ) from None


def _location_of(path: PathLike | Location | None) -> Location | None:
    return path if isinstance(path, Location | None) else Location.of(path)


def data_of_unfinished(path: PathLike | Location | None) -> Mapping[str, str]:
    """The fingerprint of the data, if there is a fit to go on with. A store will report any damage."""
    if (location := _location_of(path)) is None or location.info() is None:
        return {}
    with contextlib.suppress(*_DAMAGE):
        document = archive.Archive(location.read()).document
        return {} if isinstance(document["state"], str) else dict(document["identity"]["data"])
    return {}


def _differences(stored: Identity, current: Identity) -> list[str]:
    then, now = stored["options"], current["options"]
    if changed := [key for key in {**then, **now} if then.get(key) != now.get(key)]:
        return [f"{key} was {then.get(key)} and is now {now.get(key)}" for key in changed]
    then, now = stored["data"], current["data"]
    changes = {key: "is gone" for key in then if key not in now}
    changes |= {key: "has changed" if key in then else "is new" for key in now if then.get(key) != now[key]}
    versions = (
        key for key in changes if now.get(key, "").startswith(("version", "snapshot")) and key in then
    )
    changes |= {key: f"was at {then[key]} and is now at {now[key]}" for key in versions}
    return [f"in the data, {key} {change}" for key, change in changes.items()]
