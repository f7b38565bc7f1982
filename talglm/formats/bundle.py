"""Stores one nested value in a file that is quick to read, and that shows any damage. Nothing in it is code.

Only the version of talglm that wrote a bundle reads it. It has these parts, end to end:

    the checksum   a CRC-32 of the bundle's label and of all that follows, in 4 bytes
    the length     of the document, in 4 bytes
    the document   JSON: the value as `archive` packs it, and each array's type, shape and place
    the arrays     their bytes, each aligned, so that reading copies none of them

The *label* says what the bundle is of. It is not stored, so a bundle under another's name counts as damaged.
"""

import json
import math
import zlib
from typing import Any

import numpy as np

from talglm._types import Array
from talglm._version import __version__
from talglm.formats import archive
from talglm.formats.checkpoint_cache import describe_allowed, rebuild

_FIELD_BYTES = 4
_ALIGNMENT = 64  # bytes


def to_bytes(label: str, value: Any) -> bytes:
    """Return the bundle of a value, which may hold the same records as a checkpoint's cache."""
    arrays: list[Array] = []

    def number_array(array: Array) -> int:
        if array.dtype.hasobject or array.dtype.names:
            raise archive.UnstorableError(f"An array of {array.dtype} cannot be stored.")
        arrays.append(array)
        return len(arrays) - 1

    packed = archive.pack(value, describe_allowed, number_array)
    places = []
    contents = bytearray()
    for array in arrays:
        contents += bytes(-len(contents) % _ALIGNMENT)
        order = "F" if np.isfortran(array) else "C"
        places.append((array.dtype.str, array.shape, order, len(contents)))
        contents += array.tobytes("A")
    document = json.dumps({"value": packed, "arrays": places}, separators=(",", ":")).encode()
    document += b" " * (-(2 * _FIELD_BYTES + len(document)) % _ALIGNMENT)
    body = len(document).to_bytes(_FIELD_BYTES, "little") + document + contents
    return _checksum(label, body) + body


def from_bytes(label: str, content: bytes) -> Any:
    """Return a bundle's value, whose arrays are read-only. Raise one of `archive.DAMAGE` if it is damaged."""
    body = memoryview(content)[_FIELD_BYTES:]
    if content[:_FIELD_BYTES] != _checksum(label, body):
        raise ValueError("The checksum is wrong.")
    end = _FIELD_BYTES + int.from_bytes(body[:_FIELD_BYTES], "little")
    document = json.loads(bytes(body[_FIELD_BYTES:end]))

    def array_numbered(number: int) -> Array:
        dtype, shape, order, start = document["arrays"][number]
        return np.frombuffer(body, dtype, math.prod(shape), end + start).reshape(shape, order=order)

    return archive.unpack(document["value"], rebuild, array_numbered)


def _checksum(label: str, body: bytes | memoryview) -> bytes:
    of_label = zlib.crc32(f"talglm {__version__} {label}".encode())
    return zlib.crc32(body, of_label).to_bytes(_FIELD_BYTES, "little")
