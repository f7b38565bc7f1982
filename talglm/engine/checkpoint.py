"""A fit's state on disk: a zip of one JSON document and plain arrays. Nothing in it is code."""

import dataclasses
import hashlib
import io
import json
import zipfile
import zlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse

from talglm._types import Array
from talglm._version import __version__
from talglm.errors import DataError, listing
from talglm.storage import Location

FORMAT = 1
_DAMAGE = (
    zipfile.BadZipFile, zlib.error, AttributeError, EOFError, LookupError, RuntimeError, TypeError, ValueError
)  # fmt: skip


class Checkpoint:
    def __init__(
        self, location: Location, identity: Mapping[str, Mapping[str, str]], records: Iterable[type]
    ) -> None:
        """`identity` holds the fit's "data" and "options". `records` are the dataclasses in its state."""
        self._location, self._identity = location, identity
        self._records = {record.__name__: record for record in records}

    def save(self, state: Any, passes: Sequence[Any] = ()) -> None:
        """`passes` are those made since that state."""
        arrays: list[Array] = []
        document = {"format": FORMAT, "identity": self._identity, "state": _packed(state, arrays)}
        if passes:
            document["passes"] = _packed(passes, arrays)
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w") as archive:
            archive.writestr("checkpoint.json", json.dumps(document))
            for number, array in enumerate(arrays):
                with archive.open(f"{number}.npy", "w", force_zip64=True) as file:
                    np.lib.format.write_array(file, array, allow_pickle=False)
        self._location.write(buffer.getvalue())

    def load(self) -> tuple[Any, Sequence[Any]]:
        """The stored state, or None if there is none yet; and the passes since."""
        self._location.check_writable()
        if self._location.info() is None:
            return None, ()
        content = self._location.read()
        try:
            archive = zipfile.ZipFile(io.BytesIO(content))
            document = json.loads(archive.read("checkpoint.json"))
            if document["format"] > FORMAT:
                raise DataError(
                    f"The checkpoint {self._location} is from a newer talglm. Upgrade, or delete it."
                )
            self._check_identity(document["identity"])
            return self._unpacked(document["state"], archive), self._unpacked(
                document.get("passes", []), archive
            )
        except DataError:
            raise
        except _DAMAGE:
            raise DataError(
                f"{self._location} is damaged, or is not a talglm checkpoint. "
                "Delete it, or choose another path."
            ) from None

    def _check_identity(self, stored: Mapping[str, Mapping[str, str]]) -> None:
        then, now = stored["options"], self._identity["options"]
        differences = [
            f"{k} was {then.get(k)} and is now {now.get(k)}"
            for k in {**then, **now}
            if then.get(k) != now.get(k)
        ]
        if not differences:
            then, now = stored["data"], self._identity["data"]
            changes = {key: "is gone" for key in then if key not in now}
            changes |= {k: "has changed" if k in then else "is new" for k in now if then.get(k) != now[k]}
            differences = [f"in the data, {key} {change}" for key, change in changes.items()]
        if differences:
            raise DataError(
                f"The checkpoint {self._location} is from another fit: {listing(differences, 4)}. "
                "Delete it to start again, or choose another path."
            )

    def _unpacked(self, value: Any, archive: zipfile.ZipFile) -> Any:
        if isinstance(value, list):
            return tuple(self._unpacked(item, archive) for item in value)
        if not isinstance(value, dict):
            return value
        ((tag, body),) = value.items()
        if tag == "array":
            return np.lib.format.read_array(io.BytesIO(archive.read(f"{body}.npy")), allow_pickle=False)
        if tag == "values":
            return pa.array(body[1], pa.type_for_alias(body[0]))
        if tag == "sparse":
            *arrays, shape = self._unpacked(body, archive)
            return scipy.sparse.csr_array(tuple(arrays), shape=shape)
        fields = {name: self._unpacked(item, archive) for name, item in body.items()}
        return fields if tag == "dict" else self._records[tag](**fields)


def digest(value: Any) -> str:
    """The same in every process for equal values, but only within one release."""
    arrays: list[Array] = []
    found = hashlib.sha256(json.dumps([__version__, _packed(value, arrays)]).encode())
    for array in arrays:
        found.update(array.tobytes())
    return found.hexdigest()


def _packed(value: Any, arrays: list[Array]) -> Any:
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return {"array": len(arrays) - 1}
    if isinstance(value, pa.Array):
        return {"values": [str(value.type), value.to_pylist()]}
    if isinstance(value, scipy.sparse.csr_array):
        return {"sparse": _packed((value.data, value.indices, value.indptr, value.shape), arrays)}
    if dataclasses.is_dataclass(value):
        fields = {
            field.name: _packed(getattr(value, field.name), arrays) for field in dataclasses.fields(value)
        }
        return {type(value).__name__: fields}
    if isinstance(value, Mapping):
        return {"dict": {name: _packed(item, arrays) for name, item in value.items()}}
    if isinstance(value, list | tuple):
        return [_packed(item, arrays) for item in value]
    if isinstance(value, frozenset):
        return sorted(value)
    return value.item() if isinstance(value, np.generic) else value
