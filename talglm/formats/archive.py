"""Stores nested values in a zip of JSON documents and plain `.npy` arrays. Nothing in it is code.

A value is *packed* into JSON. Numbers, texts and None stay as they are, and a tuple becomes a JSON list.
Anything else becomes an object with one key, its *tag*: `{"array": 3}` stands for the file `3.npy`. The tag
of a *record* (a dataclass, a named tuple or a member of an enum) is a name that the caller chooses.
"""

import dataclasses
import enum
import hashlib
import io
import json
import zipfile
import zlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse

from talglm._types import Array

Describe = Callable[[Any], tuple[str, Mapping[str, Any]]]
"""Takes a record, and returns its tag and its values by stored key."""
Rebuild = Callable[[str, Mapping[str, Any]], Any]
"""Takes a tag and the values by stored key, and makes the record again."""

DAMAGE = (
    zipfile.BadZipFile, zlib.error, AttributeError, EOFError, LookupError, RuntimeError, TypeError, ValueError
)  # fmt: skip
"""What reading raises if the bytes are cut short or altered, or are some other file."""

_JSON_TYPES = (
    pa.types.is_string, pa.types.is_large_string, pa.types.is_integer, pa.types.is_floating,
    pa.types.is_boolean, pa.types.is_null,
)  # fmt: skip


class UnstorableError(TypeError):
    """A value is neither plain data nor a record that may be stored."""


class ArchiveWriter:
    """Packs values, and collects their arrays for the zip."""

    def __init__(self) -> None:
        self._arrays: list[Array] = []
        self._numbers: dict[int, int] = {}  # by an array's id, so that one that is met twice is stored once

    def pack(self, value: Any, describe: Describe) -> Any:
        """Return the value as plain JSON, in which each array is only a number."""
        return pack(value, describe, self._number_array)

    def _number_array(self, array: Array) -> int:
        if id(array) not in self._numbers:
            self._numbers[id(array)] = len(self._arrays)
            self._arrays.append(array)
        return self._numbers[id(array)]

    def to_bytes(self, documents: Mapping[str, Any]) -> bytes:
        """Return the zip of these JSON documents, by file name, and of all the arrays that were packed."""
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w") as archive:
            for name, document in documents.items():
                archive.writestr(name, json.dumps(document))
            for number, array in enumerate(self._arrays):
                with archive.open(f"{number}.npy", "w", force_zip64=True) as file:
                    np.lib.format.write_array(file, array, allow_pickle=False)
        return buffer.getvalue()


def digest(value: Any, describe: Describe) -> str:
    """Return a hash of the value, which is the same in every process for equal values."""
    hashed = hashlib.sha256()

    def add_array(array: Array) -> int:
        hashed.update(array.tobytes())
        return array.size

    hashed.update(json.dumps(pack(value, describe, add_array)).encode())
    return hashed.hexdigest()


def _is_record(value: Any) -> bool:
    is_named_tuple = isinstance(value, tuple) and hasattr(value, "_fields")
    return is_named_tuple or dataclasses.is_dataclass(value) or isinstance(value, enum.Enum)


def pack(value: Any, describe: Describe, number_array: Callable[[Array], int]) -> Any:
    """Return the value as plain JSON. `number_array` takes each array, and says what stands for it."""

    def pack_item(item: Any) -> Any:
        return pack(item, describe, number_array)

    if _is_record(value):
        tag, fields = describe(value)
        return {tag: {key: pack_item(item) for key, item in fields.items()}}
    if isinstance(value, np.ndarray):
        return {"array": number_array(value)}
    if isinstance(value, pa.Array):
        return _pack_arrow(value, number_array)
    if isinstance(value, scipy.sparse.csr_array):
        return {"sparse": pack_item((value.data, value.indices, value.indptr, value.shape))}
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, str | int | float | None):
        return value
    return _pack_collection(value, pack_item)


def _pack_arrow(values: pa.Array, number_array: Callable[[Array], int]) -> Any:
    """Return an Arrow array as its values if JSON has them, and otherwise as the bytes of Arrow's stream."""
    if any(is_kind(values.type) for is_kind in _JSON_TYPES):
        return {"values": [str(values.type), values.to_pylist()]}
    batch = pa.record_batch([values], [""])
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, batch.schema) as writer:
        writer.write_batch(batch)
    return {"arrow": number_array(np.frombuffer(sink.getvalue(), np.uint8))}


def _pack_collection(value: Any, pack_item: Callable[[Any], Any]) -> Any:
    """Return a tuple, list, frozen set or mapping as plain JSON."""
    if isinstance(value, tuple):
        return [pack_item(item) for item in value]
    if isinstance(value, list):
        return {"list": pack_item(tuple(value))}
    if isinstance(value, frozenset):
        return {"set": pack_item(tuple(sorted(value)))}
    if not isinstance(value, Mapping):
        raise UnstorableError(f"A {type(value).__name__} cannot be stored.")
    if all(isinstance(key, str) for key in value):
        return {"dict": {key: pack_item(item) for key, item in value.items()}}
    return {"pairs": pack_item(tuple(value.items()))}  # JSON would turn the keys into texts


_COLLECTIONS: dict[str, Callable[[Any], Any]] = {"list": list, "set": frozenset, "pairs": dict}


class ArchiveReader:
    """Reads what an `ArchiveWriter` wrote. An array is read only when a value that holds it is unpacked."""

    def __init__(self, content: bytes) -> None:
        self._zip = zipfile.ZipFile(io.BytesIO(content))

    def document(self, name: str) -> Any:
        """Return the JSON document of that file name, with its values still packed."""
        return json.loads(self._zip.read(name))

    def unpack(self, packed: Any, rebuild: Rebuild) -> Any:
        """Return the value that a part of a document stands for."""
        return unpack(packed, rebuild, self._array_numbered)

    def _array_numbered(self, number: int) -> Array:
        return np.lib.format.read_array(io.BytesIO(self._zip.read(f"{number}.npy")), allow_pickle=False)


def unpack(packed: Any, rebuild: Rebuild, array_numbered: Callable[[int], Array]) -> Any:
    """Return the value that `pack` was given. `array_numbered` gives the array that a number stands for."""
    if isinstance(packed, list):
        return tuple([unpack(item, rebuild, array_numbered) for item in packed])
    if not isinstance(packed, dict):
        return packed
    ((tag, body),) = packed.items()
    if tag == "array":
        return array_numbered(body)
    if tag == "values":
        type_name, values = body
        return pa.array(values, pa.type_for_alias(type_name))
    if tag == "arrow":
        batch = pa.ipc.open_stream(pa.py_buffer(array_numbered(body))).read_next_batch()
        batch.validate(full=True)
        return batch.column(0)
    if tag == "sparse":
        *arrays, shape = unpack(body, rebuild, array_numbered)
        return scipy.sparse.csr_array(tuple(arrays), shape=shape)
    if tag in _COLLECTIONS:
        return _COLLECTIONS[tag](unpack(body, rebuild, array_numbered))
    items = {key: unpack(item, rebuild, array_numbered) for key, item in body.items()}
    return items if tag == "dict" else rebuild(tag, items)
