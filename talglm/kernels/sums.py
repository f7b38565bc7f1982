"""What a task sends back: named values that merge by addition."""

import contextlib
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable

import numpy as np
import scipy.sparse

from talglm._types import Array
from talglm.errors import TalglmError
from talglm.kernels.block import Block
from talglm.kernels.machine_code import loops

Run = tuple[Array, Array]
"""Distinct keys in order, and a row of sums for each."""
_COUNTS_PER_KEY = 8  # so many counters take less time than sorting the key would
_WORTH_COMPILING = 50_000  # keys


class Sums(dict[Hashable, Any]):
    """Values by name that merge by addition: numbers, arrays, lists, or anything else with a `+`."""

    def add(self, name: Hashable, value: Any) -> None:
        """Add a value to the one of that name, or enter it if there is none."""
        self[name] = self[name] + value if name in self else value

    def __add__(self, other: "Sums") -> "Sums":
        """Add the values name by name, so that one value can itself be the sums of a fit or a fold."""
        total = Sums(self)
        for name, value in other.items():
            total.add(name, value)
        return total

    def zeros(self, name: Hashable, *shape: int) -> Array:
        """Return the array of that name, which begins as zeros, to be added to in place."""
        if name not in self:
            self[name] = np.zeros(shape)
        return np.asarray(self[name])

    def settled(self) -> "Sums":
        """Compact the values, so that they are ready to leave their task, and return the sums."""
        for value in self.values():
            if isinstance(value, Keyed):
                value.compact()
            elif isinstance(value, Sums | Fallible):
                value.settled()
        return self

    def flat(self) -> Iterator[tuple[Hashable, Any]]:
        """Yield the items, with those of inner sums under the name ("within", outer, inner)."""
        for name, value in self.items():
            if isinstance(value, Sums):
                for inner_name, inner_value in value.flat():
                    yield ("within", name, inner_name), inner_value
            else:
                yield name, value

    @classmethod
    def of_flat(cls, items: Iterable[tuple[Any, Any]]) -> "Sums":
        """Return the sums whose `flat` items these are."""
        sums = cls()
        for name, value in items:
            inner = sums
            while isinstance(name, tuple) and name[0] == "within":
                _, outer_name, name = name
                inner = inner.setdefault(outer_name, cls())
            inner[name] = value
        return sums


@dataclass
class Fallible:
    """One model's sums in a read that it shares, or the error that spoilt them and is to spoil no others."""

    sums: Sums = field(default_factory=Sums)
    error: TalglmError | None = None
    is_alone: bool = False  # the read may then end at once

    @contextlib.contextmanager
    def guarded(self) -> Iterator[None]:
        """Keep an error of the block as this model's own, unless no other model shares the read."""
        try:
            yield
        except TalglmError as error:
            if self.is_alone:
                raise
            self.error = error

    def __add__(self, other: "Fallible") -> "Fallible":
        total = Fallible(error=self.error or other.error, is_alone=self.is_alone)
        with total.guarded():
            total.sums = Sums() if total.error else self.sums + other.sums
        return total

    def settled(self) -> None:
        """Compact the sums, so that they are ready to leave their task."""
        self.sums.settled()

    def result(self) -> Sums:
        """Return the sums, or raise the error that spoilt them."""
        if self.error:
            raise self.error
        return self.sums

    def __sizeof__(self) -> int:  # tells Dask's workers how much they hold
        return sum(getattr(value, "nbytes", None) or value.__sizeof__() for _, value in self.sums.flat())


def merge(*parts: Sums) -> Sums:
    """Return the total of several tasks' sums, added in their order."""
    with np.errstate(all="ignore"):  # a trial outside the domain gives sums that are not finite
        return sum(parts, Sums()).settled()


Reducer = Callable[[Block, Sums], None]
"""Adds one block's share to the sums. A pass is a list of these."""


@dataclass(frozen=True)
class Held:
    """A sum that is as long as the data, and so stays with its task. The fit gets `Pieces` in its place."""

    parts: tuple[Any, ...]
    join: Callable[[Sequence[Any]], Any]  # makes one piece of a task's parts
    n_rows: int

    def __add__(self, other: "Held") -> "Held":
        return Held(self.parts + other.parts, self.join, self.n_rows + other.n_rows)


def any_holds(reducers: Iterable[object]) -> bool:
    """Return whether any of the reducers adds a `Held`. One that does says so by its attribute `holds`."""
    return any(getattr(reducer, "holds", False) for reducer in reducers)


@runtime_checkable
class Pieces(Protocol):
    """The parts of a `Held` sum, one for each task, where the tasks left them."""

    @property
    def n_rows(self) -> int:
        """How many rows all the pieces hold."""

    def reduce(self, add: Callable[[Any, Sums], None], sums_bytes: int) -> Sums:
        """Return the sums that `add` makes of the pieces, wherever they are. This reads no data.

        `sums_bytes` is about how large one task's sums are.
        """


@dataclass(frozen=True)
class Largest:
    """A value that merges by taking the maximum, entry by entry."""

    value: Any

    def __add__(self, other: "Largest") -> "Largest":
        return Largest(np.maximum(self.value, other.value))


@dataclass(frozen=True)
class Triangle:
    """The R of a QR factorisation. Stacking two and factoring again is the tall-skinny QR."""

    r: Array

    @classmethod
    def of(cls, rows: Array) -> "Triangle":
        """Return the R of these rows."""
        return cls(np.asarray(np.linalg.qr(rows, mode="r")))

    def __add__(self, other: "Triangle") -> "Triangle":
        return Triangle.of(np.vstack([self.r, other.r]))


@dataclass(eq=False)
class Keyed:
    """Rows of sums by integer key, for only the keys that were seen. It holds runs, each sorted by key."""

    runs: tuple[Run, ...]

    @classmethod
    def of(cls, keys: Array, rows: Array) -> "Keyed":
        """Return the sums of the rows, of shape (keys, values), that share a key."""
        return cls((sum_by_key(keys.astype(np.int64, copy=False), rows),))

    def __add__(self, other: "Keyed") -> "Keyed":
        runs = [*self.runs, *other.runs]
        # Merging only runs of like length, as a merge sort does, keeps many additions from being quadratic.
        while len(runs) > 1 and 2 * len(runs[-1][0]) > len(runs[-2][0]):
            runs.append(_merged(runs.pop(-2), runs.pop()))
        return Keyed(tuple(runs))

    def compact(self) -> Run:
        """Merge the runs, and return the distinct keys in order with their rows."""
        while len(self.runs) > 1:
            self.runs = (*self.runs[:-2], _merged(*self.runs[-2:]))
        return self.runs[0]

    def __sizeof__(self) -> int:  # tells Dask's workers how much they hold
        return sum(keys.nbytes + rows.nbytes for keys, rows in self.runs)


def sum_by_key(keys: Array, rows: Array) -> Run:
    """Return the distinct keys in order, and the sum of each one's rows."""
    are_countable = len(keys) and keys.dtype.kind == "i" and rows.shape[1:] == (1,)
    if (
        are_countable and keys.min() >= 0 and keys.max() < _COUNTS_PER_KEY * len(keys)
    ):  # so they need no sorting
        seen = np.flatnonzero(np.bincount(keys))
        return seen, np.bincount(keys, rows[:, 0])[seen, None]
    order = np.argsort(keys)
    ordered = keys[order]
    # Each key's rows lie between two bounds, and a sparse matrix of ones adds them up.
    is_bound = np.concatenate([[True], ordered[1:] != ordered[:-1], [True]])
    bounds = np.flatnonzero(is_bound[: len(keys) + 1])  # without keys there is only one
    adder = scipy.sparse.csr_array((np.ones(len(keys)), order, bounds), shape=(len(bounds) - 1, len(keys)))
    return ordered[bounds[:-1]], adder @ rows


def _merged(left: Run, right: Run) -> Run:
    """Return two sorted runs as one, with the rows of equal keys added."""
    if len(left[0]) + len(right[0]) < _WORTH_COMPILING:
        return sum_by_key(np.concatenate([left[0], right[0]]), np.concatenate([left[1], right[1]]))
    count = loops.runs.count_union(left[0], right[0])
    merged = np.empty(count, np.int64), np.zeros((count, left[1].shape[1]))
    loops.runs.merge(*left, *right, *merged)
    return merged
