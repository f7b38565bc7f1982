"""What a task sends back: named values that merge by addition."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from talglm._types import Array
from talglm.kernels.block import Block


class Sums(dict[Hashable, Any]):
    """Numbers, arrays, lists, or the types below: anything with a `+`."""

    def add(self, name: Hashable, value: Any) -> None:
        self[name] = self[name] + value if name in self else value

    def zeros(self, name: Hashable, *shape: int) -> Array:
        """The array of that name, to be added to in place."""
        if name not in self:
            self[name] = np.zeros(shape)
        return np.asarray(self[name])

    def settled(self) -> "Sums":
        """Ready to leave its task."""
        for value in self.values():
            if isinstance(value, Keyed):
                value.compact()
        return self


def merge(*parts: Sums) -> Sums:
    total = Sums()
    with np.errstate(all="ignore"):  # a trial outside the domain gives sums that are not finite
        for part in parts:
            for name, value in part.items():
                total.add(name, value)
    return total.settled()


Reducer = Callable[[Block, Sums], None]
"""Adds one block's share to the sums. A pass is a list of these."""


@dataclass(frozen=True)
class Largest:
    value: Any

    def __add__(self, other: "Largest") -> "Largest":
        return Largest(np.maximum(self.value, other.value))


@dataclass(frozen=True)
class Triangle:
    """The R of a QR factorisation. Stacking two and factoring again is the tall-skinny QR."""

    r: Array

    @classmethod
    def of(cls, rows: Array) -> "Triangle":
        return cls(np.linalg.qr(rows, mode="r"))

    def __add__(self, other: "Triangle") -> "Triangle":
        return Triangle.of(np.vstack([self.r, other.r]))


class Keyed:
    """Rows of sums by integer key, for only the keys that were seen."""

    def __init__(self, *parts: tuple[Array, Array]) -> None:
        self._parts = parts

    @classmethod
    def of(cls, keys: Array, rows: Array) -> "Keyed":
        return cls(_sum_by_key(keys.astype(np.int64, copy=False), rows))

    def __add__(self, other: "Keyed") -> "Keyed":
        both = Keyed(*self._parts, *other._parts)
        # Sorting at every addition would be quadratic; waiting until the end would hold too much.
        if sum(len(keys) for keys, _ in both._parts) > 3 * len(self._parts[0][0]):
            both.compact()
        return both

    def compact(self) -> tuple[Array, Array]:
        """The distinct keys in order, and their rows."""
        if len(self._parts) > 1:
            keys, rows = zip(*self._parts, strict=True)
            self._parts = (_sum_by_key(np.concatenate(keys), np.concatenate(rows), "stable"),)
        return self._parts[0]

    def __sizeof__(self) -> int:  # tells Dask's workers how much they hold
        return sum(keys.nbytes + rows.nbytes for keys, rows in self._parts)


def _sum_by_key(keys: Array, rows: Array, kind: Any = None) -> tuple[Array, Array]:
    order = np.argsort(keys, kind=kind)  # "stable" is the quick one for runs that are already sorted
    ordered = keys[order]
    bounds = np.flatnonzero(np.concatenate([[True], ordered[1:] != ordered[:-1], [True]])[: len(keys) + 1])
    adder = scipy.sparse.csr_array((np.ones(len(keys)), order, bounds), shape=(len(bounds) - 1, len(keys)))
    return ordered[bounds[:-1]], adder @ rows
