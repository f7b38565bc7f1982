"""Dense columns that stay where Arrow decoded them. Copying them into one matrix would cost half a decode."""

from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np
import pyarrow as pa

from talglm._types import Array
from talglm.formula.coding.bases import Basis, Spline, Tensor
from talglm.kernels.machine_code import loops

_CUBIC_TERMS = 4  # the compiled loop takes splines of at most this many powers


def allocate(shape: tuple[int, ...], dtype: type = np.float64) -> Array:
    """Return an array that is not filled in, from Arrow's pool.

    The pool reuses memory, where `np.empty` would fault in new pages.
    """
    size = int(np.prod(shape))
    return np.frombuffer(pa.allocate_buffer(size * np.dtype(dtype).itemsize), dtype, size).reshape(shape)


@lru_cache(maxsize=4)
def ones(rows: int) -> Array:
    """Return a shared vector of ones, so that cached blocks do not each keep an intercept.

    Never write to it.
    """
    return np.ones(rows)


def expanded(basis: Basis, x: Array, compiled: bool) -> Array:
    """Return the basis at x, of shape (columns, rows). A tensor's x is margins by rows."""
    if isinstance(basis, Tensor):
        margins = zip(basis.margins, x, strict=True)
        return basis.from_margins([expanded(margin, values, compiled) for margin, values in margins])
    if not (compiled and isinstance(basis, Spline) and basis.coefficients.shape[1] <= _CUBIC_TERMS):
        return basis(x)
    pieces, powers, width = basis.coefficients.shape
    # The loop takes cubics, and four columns at a time, so pad with zeros to both.
    padded = np.pad(basis.coefficients, ((0, 0), (0, _CUBIC_TERMS - powers), (0, -width % 4)))
    in_fours = padded.reshape(pieces, _CUBIC_TERMS, -1, 4).transpose(2, 0, 1, 3).copy()
    out = allocate((width, len(x)))
    loops.splines.evaluate(basis.breaks, in_fours, np.ascontiguousarray(x), out)
    return out


def spline_totals(spline: Spline, x: Array, weights: Array, compiled: bool) -> Array:
    """Return the weighted total of each column of a cubic spline at x, of shape (columns,)."""
    if not compiled:
        return np.asarray(np.dot(spline(x), weights))
    # A column is a polynomial in each piece, so the totals of four powers there give those of all columns.
    powers = np.zeros((len(spline.coefficients), _CUBIC_TERMS))
    loops.splines.add_powers(spline.breaks, x, weights, powers)
    return np.asarray(np.tensordot(powers, spline.coefficients))


class Columns:
    """Dense columns, as contiguous float64 arrays of one length."""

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
        """The memory that the columns take."""
        return 8 * len(self) * self.n_rows

    @cached_property
    def addresses(self) -> Array:
        """Each array's address, by which a compiled loop takes any number of them. Valid while this lives."""
        return np.array([array.ctypes.data for array in self._arrays], np.uintp)

    def matrix(self) -> Array:
        """Return a copy, of shape (columns, rows)."""
        return np.array(self._arrays).reshape(len(self), self.n_rows)

    def take(self, rows: Array | slice) -> "Columns":
        """Return these rows: as views for a slice, and otherwise as a copy."""
        if isinstance(rows, slice):
            return Columns([array[rows] for array in self._arrays], len(range(self.n_rows)[rows]))
        taken = allocate((len(self), len(rows)))
        for array, out in zip(self._arrays, taken, strict=True):
            array.take(rows, out=out, mode="clip")  # the default mode would copy twice
        return Columns(list(taken), len(rows))

    @classmethod
    def joined(cls, parts: Sequence["Columns"]) -> "Columns":
        """Return the rows of all the parts, in order."""
        by_column = zip(*(part._arrays for part in parts), strict=True)
        joined = allocate((len(parts[0]), sum(part.n_rows for part in parts)))
        for arrays, out in zip(by_column, joined, strict=True):
            np.concatenate(arrays, out=out)
        return cls(list(joined), joined.shape[1])
