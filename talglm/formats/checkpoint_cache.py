"""The part of a checkpoint that only the same version of talglm uses, to go on exactly where a fit stopped.

It holds the optimiser's whole state and the sums of the passes since. Records are stored by the names of
their classes and fields, so these may change freely: a cache that does not fit the code is ignored.
"""

import dataclasses
import enum
import sys
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

from talglm._version import __version__
from talglm.formats import archive
from talglm.kernels.request import Read
from talglm.kernels.sums import Reducer

FILE_NAME = "cache.json"

# A file can name only the records that these packages define. They touch no file and no network.
_RECORD_PACKAGES = ("talglm.kernels.", "talglm.optimize.", "talglm.solvers.")

FlatSums = tuple[tuple[Hashable, Any], ...]
"""The items of `Sums.flat`."""


class CachedPass(NamedTuple):
    """One pass over the data, with the sums that it gave to each of the fits that shared it."""

    read: Read
    sums: dict[str, FlatSums]  # by the digest of the request


class Cache(NamedTuple):
    """The optimiser's state when the fit was last saved, if it is known, and the passes since then."""

    state: Any = None
    passes: Sequence[CachedPass] = ()


def pack(cache: Cache, writer: archive.ArchiveWriter) -> dict[str, Any]:
    """Return the cache's JSON document, and give its arrays to the writer."""

    def pack_if_possible(value: Any) -> Any:
        try:
            return writer.pack(value, describe_allowed)
        except archive.UnstorableError:  # such as a solver's factor whose pieces lie with the workers
            return None

    passes = tuple((cached.read, cached.sums) for cached in cache.passes)
    return {"talglm": __version__, "state": pack_if_possible(cache.state), "passes": pack_if_possible(passes)}


def unpack(reader: archive.ArchiveReader) -> Cache:
    """Return the archive's cache; or an empty one if it is absent, unreadable or from another version."""
    try:
        document = reader.document(FILE_NAME)
        if document["talglm"] != __version__:
            return Cache()
        state = reader.unpack(document["state"], rebuild)
        passes = reader.unpack(document["passes"], rebuild) or ()
        return Cache(state, [CachedPass(read, dict(sums)) for read, sums in passes])
    except archive.DAMAGE:
        return Cache()


def request_digest(reducers: Sequence[Reducer]) -> str:
    """Return a hash that is equal only for requests that ask for the very same sums."""
    return archive.digest(tuple(reducers), _describe)


def _field_names(kind: type) -> Sequence[str] | None:
    """Return the arguments that make a record of this class, or None if it is no record."""
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind) if field.init]
    if issubclass(kind, enum.Enum):
        return ["value"]
    return getattr(kind, "_fields", None) if issubclass(kind, tuple) else None


def _tag(kind: type) -> str:
    return f"{kind.__module__}:{kind.__name__}"


def _describe(record: Any) -> tuple[str, Mapping[str, Any]]:
    """Return the tag of the record's class, and its values by field."""
    names = _field_names(type(record)) or ()
    return _tag(type(record)), {name: getattr(record, name) for name in names}


def describe_allowed(record: Any) -> tuple[str, Mapping[str, Any]]:
    """Describe the record, provided that it could be read back."""
    if _allowed_class(_tag(type(record))) is not type(record):
        raise archive.UnstorableError(f"A {type(record).__name__} cannot be stored.")
    return _describe(record)


def _allowed_class(tag: str) -> type | None:
    """Return the class that the tag names, if it is one of talglm's plain records. Nothing is imported."""
    module_name, _, class_name = tag.partition(":")
    if not module_name.startswith(_RECORD_PACKAGES) or module_name not in sys.modules:
        return None
    kind = vars(sys.modules[module_name]).get(class_name)
    # A class that the module has only imported has another tag.
    if isinstance(kind, type) and _tag(kind) == tag and _field_names(kind) is not None:
        return kind
    return None


def rebuild(tag: str, values: Mapping[str, Any]) -> Any:
    """Make a record again. It must be an allowed one, with exactly the fields that its class has."""
    kind = _allowed_class(tag)
    if kind is None or list(values) != list(_field_names(kind) or ()):
        raise LookupError(f"This talglm has no record {tag} with these fields.")
    return kind(**values)
