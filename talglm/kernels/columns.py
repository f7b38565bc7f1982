"""Dense columns that stay where Arrow decoded them. Copying them into one matrix would cost half a decode."""

from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np
import pyarrow as pa

from talglm._types import Array
from talglm.formula.coding.bases import Basis, Spline


def allocate(shape: tuple[int, ...], dtype: type = np.float64) -> Array:
    """Like np.empty, from Arrow's pool. It reuses memory, where malloc would fault in new pages."""
    size = int(np.prod(shape))
    return np.frombuffer(pa.allocate_buffer(size * np.dtype(dtype).itemsize), dtype, size).reshape(shape)


@lru_cache(maxsize=4)
def ones(rows: int) -> Array:
    """Shared, and never to be written to, so that cached blocks do not each keep an intercept."""
    return np.ones(rows)


def expanded(basis: Basis, x: Array, compiled: bool) -> Array:
    """The basis's columns by rows."""
    if not (compiled and isinstance(basis, Spline) and basis.coefficients.shape[1] <= 4):  # cubic at most
        return basis(x)
    from talglm.kernels import loops

    pieces, powers, width = basis.coefficients.shape
    padded = np.pad(basis.coefficients, ((0, 0), (0, 4 - powers), (0, -width % 4)))
    in_fours = padded.reshape(pieces, 4, -1, 4).transpose(2, 0, 1, 3).copy()
    out = allocate((padded.shape[2], len(x)))
    loops.splines.evaluate(basis.breaks, in_fours, read_only(x), out)
    return out[:width]


def read_only(array: Array) -> Array:
    """As Arrow's arrays are. Otherwise a loop would be compiled, and loaded, for each kind."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


class Columns:
    """Contiguous float64 arrays of one length."""

    def __init__(self, arrays: Sequence[Array], n_rows: int) -> None:
        self._arrays = [np.ascontiguousarray(array, np.float64) for array in arrays]
        self.n_rows = n_rows
        assert all(array.shape == (n_rows,) for array in self._arrays)  # the compiled loops do not check

    def __reduce__(self) -> tuple[type, tuple[list[Array], int]]:
        return Columns, (self._arrays, self.n_rows)

    def __len__(self) -> int:
        return len(self._arrays)

    @property
    def nbytes(self) -> int:
        return 8 * len(self) * self.n_rows

    @cached_property
    def addresses(self) -> Array:
        """How the compiled loops take any number of arrays. Valid for as long as this object lives."""
        return np.array([array.ctypes.data for array in self._arrays], np.uintp)

    def matrix(self) -> Array:
        """A copy, columns by rows."""
        return np.array(self._arrays).reshape(len(self), self.n_rows)

    def take(self, rows: Array | slice) -> "Columns":
        if isinstance(rows, slice):
            return Columns([array[rows] for array in self._arrays], len(range(self.n_rows)[rows]))
        taken = allocate((len(self), len(rows)))
        for array, out in zip(self._arrays, taken, strict=True):
            array.take(rows, out=out, mode="clip")  # the default mode would copy twice
        return Columns(list(taken), len(rows))

    @classmethod
    def joined(cls, parts: Sequence["Columns"]) -> "Columns":
        by_column = zip(*(part._arrays for part in parts), strict=True)
        joined = allocate((len(parts[0]), sum(part.n_rows for part in parts)))
        for arrays, out in zip(by_column, joined, strict=True):
            np.concatenate(arrays, out=out)
        return cls(list(joined), joined.shape[1])
