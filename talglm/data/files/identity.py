"""Tells whether a file gives a model the same rows as it did in an earlier run."""

import hashlib
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import takewhile
from typing import Any, NamedTuple

import pyarrow as pa

from talglm.data.files.listing import File
from talglm.formula.expressions.expression import Expression, columns_used
from talglm.formula.spec import Spec
from talglm.storage import Location

_DIGEST_BYTES = 12


@dataclass(frozen=True, slots=True)
class SourceFile:
    """One file as one model reads it. While all its fields stay the same, so do the model's rows from it."""

    name: str  # its path or URL
    version: str  # a digest that changes if its bytes, or the rows that a table has deleted from it, may have
    reading: str  # a digest of how they are read: the types, the partition, and what is left of the filter
    n_bytes: int
    n_rows: int  # at most, since the filter may drop some


class Listing(NamedTuple):
    """Where a source has looked for files, and what it has found."""

    roots: Sequence[Location]  # as the user gave them
    names: Collection[str]  # of all the files, with those that the filter rules out

    @property
    def place(self) -> str:
        """The one path; or the folder that all of them share, which stays while a list of files slides."""
        levels = zip(*(str(root).split("/") for root in self.roots), strict=False)
        return "/".join(names[0] for names in takewhile(lambda names: len(set(names)) == 1, levels))


def digest(*values: object) -> str:
    """Return a hash of values whose `repr` shows all that they hold, and is the same in every process."""
    return bytes_digest(repr(values).encode())


def bytes_digest(content: Any) -> str:
    """Return a hash of anything that has a buffer of bytes."""
    return hashlib.blake2b(content, digest_size=_DIGEST_BYTES).hexdigest()


def version_of(file: File, *more: object) -> str:
    """Return a digest of all that the store says of a file's contents, and of anything more that is known."""
    return digest(file.size, file.version, file.stamp, *more)


def columns_read(spec: Spec, filters: Iterable[str]) -> tuple[str, ...]:
    """Return the columns that decide a model's rows from a file, given what is left of the filter in it."""
    return columns_used([*spec.expressions(), *(Expression(text) for text in dict.fromkeys(filters) if text)])


def readings_of(
    spec: Spec, types: Mapping[str, pa.DataType], filters: Sequence[tuple[str, ...]]
) -> list[str]:
    """Return a digest for each file of what is left of the filter in it, and of the types that still matter.

    `types` are those of all the spec's columns. `filters` has for each file what is left in each part.
    """
    readings = {}
    for left in set(filters):
        readings[left] = digest(left, [(column, str(types[column])) for column in columns_read(spec, left)])
    return [readings[left] for left in filters]
