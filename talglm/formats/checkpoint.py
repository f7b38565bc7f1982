"""Keeps a fit in progress, or its finished model, in a file from which a stopped job can go on.

The file is an archive of two documents. `checkpoint.json` is a promise to later releases: it says which fit
this is, and holds a `SavedFit` or the model. The other is a cache, which `checkpoint_cache.py` describes.
"""

import contextlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

from talglm.errors import DataError, listing
from talglm.formats import archive, checkpoint_cache, model_file, older_checkpoints, saved_fit
from talglm.formats.checkpoint_cache import Cache, CachedPass, request_digest
from talglm.formats.saved_fit import SavedFit
from talglm.inference.record import Record
from talglm.kernels.reducers.importance import Kept
from talglm.kernels.request import Read, Reply, Request, Requests
from talglm.kernels.stepping import answered_by
from talglm.kernels.sums import Pieces, Sums
from talglm.storage import Location, PathLike

T = TypeVar("T")
Identity = Mapping[str, Mapping[str, str]]
"""What tells one fit from another: its "options" and its "data", each as texts by name."""

FORMAT = 3
_FILE_NAME = "checkpoint.json"


class _Contents(NamedTuple):
    """What a checkpoint held when it was opened."""

    state: SavedFit | str | None = None  # the fit in progress, or the finished model's text
    cache: Cache = Cache()


class CheckpointStore:
    """One fit's checkpoint. Without a path, it remembers nothing.

    `saved` is the fit in progress and `finished` the model, if the file holds either. `cached_state` is the
    optimiser's own state that goes with `saved`, or None if the cache is of no use to this version.
    """

    def __init__(self, path: PathLike | Location | None, identity: Callable[[], Identity]) -> None:
        self._location = _to_location(path)
        self._identity = identity() if self._location else {}
        state, cache = _load(self._location, self._identity) if self._location else _Contents()
        self.saved = state if isinstance(state, SavedFit) else None
        self.finished = model_file.loads(state, "in the checkpoint") if isinstance(state, str) else None
        self.cached_state = cache.state

        earlier = self.saved or self.finished
        # How many passes earlier runs have made: those in the stored history, and those replayed so far.
        self.resumed_from_pass = sum(read.is_pass for read in earlier.history) if earlier else 0
        self._earlier_passes = cache.passes
        self._replayed: set[int] = set()  # places in `_earlier_passes`
        self._passes: list[CachedPass] = []  # since the fit was last saved
        self._has_unwritten_passes = False

    def save(self, saved: SavedFit, state: object) -> None:
        """Write the fit after a step, with the optimiser's `state` for the cache."""
        if self._location:
            self.saved = saved
            self.cached_state = state
            self._passes = []
            self._write(saved)

    def save_cache(self, state: object) -> None:
        """Write a state that only the same version can go on from, such as a path's."""
        if self._location:
            self.cached_state = state
            self._write(self.saved)

    def flush(self) -> None:
        """Write the passes that were made since the last save. Most are followed by a save, and need none."""
        if self._has_unwritten_passes:
            self._write(self.saved)

    def finish(self, record: Record) -> None:
        """Write the model in place of the fit, if it has converged. If not, a larger budget can go on."""
        if self._location and not record.method.trouble:
            self.cached_state = None
            self._passes = []
            self._write(model_file.dumps(record))

    def replaying(self, fit: Requests[T], on_replay: Callable[[Read], None]) -> Requests[T]:
        """Run the fit, caching its passes, and answering from the cache those that an earlier run made.

        A step may take several passes, as when it checks for collinearity, and a generator cannot be saved.
        So a resumed fit makes that step again, and its requests are the same. `on_replay` is told once of
        each pass that is spared.
        """
        return answered_by(fit, lambda request: self._answer(request, on_replay))

    def _answer(self, request: Request, on_replay: Callable[[Read], None]) -> Requests[Reply]:
        """Return the reply to one request, from the cache or else from the data."""
        is_pass = request.sample is None and request.chunks is None
        if not (self._location and is_pass):
            return (yield request)
        reply = self._replay(request, on_replay)
        if reply is None:
            self.flush()
            reply = yield request
        self._remember(request, reply)
        return reply

    def _replay(self, request: Request, on_replay: Callable[[Read], None]) -> Reply | None:
        """Take the reply that an earlier run got to this very request out of the cache, if it is there."""
        if not any(cached.sums for cached in self._earlier_passes):
            return None
        digest = request_digest(request.reducers)
        for number, cached in enumerate(self._earlier_passes):
            if digest in cached.sums:
                if number not in self._replayed:  # several fits may have shared the pass
                    self._replayed.add(number)
                    self.resumed_from_pass += 1
                    on_replay(cached.read)
                return Reply(Sums.of_flat(cached.sums.pop(digest)), cached.read)
        return None

    def _remember(self, request: Request, reply: Reply) -> None:
        """Add a whole pass to the cache, unless its sums hold rows of the data, which are never stored."""
        sums = tuple(reply.sums.flat())
        has_rows = any(isinstance(value, list | Kept | Pieces) for _, value in sums)
        if reply.read is None or request.stages or has_rows:
            return
        # The fits that share a pass are all given one and the same `Read`.
        cached = next((cached for cached in self._passes if cached.read is reply.read), None)
        if cached is None:
            cached = CachedPass(reply.read, {})
            self._passes.append(cached)
        cached.sums[request_digest(request.reducers)] = sums
        self._has_unwritten_passes = True

    def _write(self, state: SavedFit | str | None) -> None:
        """Replace the file with one of this fit in progress or model's text, and of the cache."""
        assert self._location
        writer = archive.ArchiveWriter()
        promised = {
            "format": FORMAT,
            "identity": self._identity,
            "state": writer.pack(state, saved_fit.describe),
        }
        cache = checkpoint_cache.pack(Cache(self.cached_state, self._passes), writer)
        self._location.write(writer.to_bytes({_FILE_NAME: promised, checkpoint_cache.FILE_NAME: cache}))
        self._has_unwritten_passes = False


def data_of_unfinished(path: PathLike | Location | None) -> Mapping[str, str]:
    """Return the fingerprint of the data, if the checkpoint has a fit to go on with, and otherwise nothing.

    Damage is left for a `CheckpointStore` to report.
    """
    location = _to_location(path)
    if location is None or location.info() is None:
        return {}
    with contextlib.suppress(*archive.DAMAGE):
        document = archive.ArchiveReader(location.read()).document(_FILE_NAME)
        is_finished = isinstance(document["state"], str)
        return {} if is_finished else dict(document["identity"]["data"])
    return {}


def _to_location(path: PathLike | Location | None) -> Location | None:
    return path if isinstance(path, Location | None) else Location.of(path)


def _load(location: Location, identity: Identity) -> _Contents:
    """Return what the file holds, if it exists. Refuse one that is damaged, or is not this fit's."""
    location.check_writable()
    if location.info() is None:
        return _Contents()
    content = location.read()
    try:
        reader = archive.ArchiveReader(content)
        document = reader.document(_FILE_NAME)
        _check_belongs(location, document, identity)
        rebuild = {1: older_checkpoints.rebuild, 2: older_checkpoints.rebuild, 3: saved_fit.rebuild}
        state = reader.unpack(document["state"], rebuild[document["format"]])
        return _Contents(state, checkpoint_cache.unpack(reader))
    except DataError:
        raise
    except archive.DAMAGE:
        raise DataError(
            f"{location} is damaged, or is not a talglm checkpoint. Delete it, or choose another path."
        ) from None


def _check_belongs(location: Location, document: Mapping[str, Any], identity: Identity) -> None:
    """Raise an error if the checkpoint is of a later format, or has other options or data than this fit."""
    if document["format"] > FORMAT:
        raise DataError(f"The checkpoint {location} is from a newer talglm. Upgrade, or delete it.")
    stored = document["identity"]
    differences = _changed_options(stored["options"], identity["options"])
    if not differences:
        differences = _changed_data(stored["data"], identity["data"])
    if differences:
        raise DataError(
            f"The checkpoint {location} is from another fit: {listing(differences, 4)}. "
            "Delete it to start again, or choose another path."
        )


def _changed_options(then: Mapping[str, str], now: Mapping[str, str]) -> list[str]:
    """Describe each option that differs."""
    changed = [name for name in {**then, **now} if then.get(name) != now.get(name)]
    return [f"{name} was {then.get(name)} and is now {now.get(name)}" for name in changed]


def _changed_data(then: Mapping[str, str], now: Mapping[str, str]) -> list[str]:
    """Describe each file, column or table whose fingerprint differs."""
    changes = [f"{name} is gone" for name in then if name not in now]
    for name, fingerprint in now.items():
        if name not in then:
            changes.append(f"{name} is new")
        elif then[name] == fingerprint:
            continue
        elif fingerprint.startswith(("version", "snapshot")):  # of a table, which a user can ask for again
            changes.append(f"{name} was at {then[name]} and is now at {fingerprint}")
        else:
            changes.append(f"{name} has changed")
    return [f"in the data, {change}" for change in changes]
