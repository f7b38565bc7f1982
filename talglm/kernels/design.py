"""A block's design matrix X, behind the few products that the solvers need."""

import threading
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from talglm._types import Array
from talglm.kernels.block import Block
from talglm.kernels.columns import allocate

_MOST_FOR_FUSED_GRAM = 200  # dense columns; BLAS is quicker on more, and half as quick on few
_FUSED_TILE_BYTES = 2112  # for each column. Not a power of two, which would crowd a few sets of the cache
_BLAS_TILE_ROWS = 2056


@dataclass(frozen=True)
class Basis:
    """The columns that sums are taken in: dense ones are (x - centre) * scale, factors are as they are."""

    width: int
    dense_at: Array
    centre: Array
    scale: Array
    compiled: bool = True  # small jobs finish in plain NumPy before the compiler would have loaded

    @classmethod
    def raw(cls, width: int, dense_at: Array, compiled: bool = True) -> "Basis":
        return cls(width, dense_at, np.zeros(len(dense_at)), np.ones(len(dense_at)), compiled)

    def design(self, block: Block) -> "Design":
        return (CompiledDesign if self.compiled else PlainDesign)(self, block)


class Design(ABC):
    def __init__(self, basis: Basis, block: Block) -> None:
        self.basis, self.block = basis, block

    def dense(self) -> Array:
        return np.asarray(
            (self.block.dense.matrix() - self.basis.centre[:, None]) * self.basis.scale[:, None]
        )

    def expanded(self) -> Array:
        """Columns by rows, with dummies written out. Only for blocks that are known to be small."""
        block = self.block
        matrix = np.zeros((self.basis.width + 1, len(block)))
        matrix[self.basis.dense_at] = self.dense()
        np.put_along_axis(matrix, block.codes.astype(np.intp), block.values if len(block.values) else 1.0, 0)
        return matrix[:-1]

    @abstractmethod
    def times(self, coefficients: Array) -> Array:
        """X b for each row b of the coefficients."""

    @abstractmethod
    def transposed_times(self, vector: Array) -> Array:
        """X' v."""

    @abstractmethod
    def add_gram(self, weights: Array, half: Array, *, rough: bool = False) -> None:
        """Add X' diag(weights) X to a sum kept as `half`: see `gram_of`. `rough` allows float32."""

    @abstractmethod
    def quadratic(self, matrix: Array) -> Array:
        """x' A x for each row x, with A symmetric."""

    @abstractmethod
    def moments(self) -> Array:
        """The sums of |x| ** 2 and of |x| ** 3 for each dense column."""


@cache
def preload() -> None:
    """Start loading the compiler, which takes half a second, while the first rows are being read."""

    def load() -> None:
        from talglm.kernels import loops

        loops.dense_moments(np.zeros(0, np.uintp), np.zeros(0), np.zeros(0), 0)

    threading.Thread(target=load, name="talglm-preload").start()


def gram_of(half: Array) -> Array:
    """The Gram matrix, from the half in which each product stands on one side of the diagonal only.

    The half has a spare last row and column, where base levels land: that is cheaper than a branch.
    """
    return np.asarray(half[:-1, :-1] + half[:-1, :-1].T)


class PlainDesign(Design):
    """The definitions, in NumPy."""

    @cached_property
    def _matrix(self) -> Array:
        return self.expanded()

    def times(self, coefficients: Array) -> Array:
        return np.asarray(coefficients @ self._matrix)

    def transposed_times(self, vector: Array) -> Array:
        return np.asarray(self._matrix @ vector)

    def add_gram(self, weights: Array, half: Array, *, rough: bool = False) -> None:
        half[:-1, :-1] += (self._matrix * (0.5 * weights)) @ self._matrix.T

    def quadratic(self, matrix: Array) -> Array:
        return np.asarray(((matrix @ self._matrix) * self._matrix).sum(axis=0))

    def moments(self) -> Array:
        size = np.abs(self.dense())
        return np.array([(size**2).sum(axis=1), (size**3).sum(axis=1)])


class CompiledDesign(Design):
    """Factors stay codes, and dense columns are centred as they are loaded."""

    def __init__(self, basis: Basis, block: Block) -> None:
        from talglm.kernels import loops

        super().__init__(basis, block)
        self._loops = loops
        self._dense = (block.dense.addresses, basis.centre, basis.scale)
        self._factors = (block.codes, block.values)

    def dense(self) -> Array:
        matrix = allocate((len(self.block.dense), len(self.block)))
        self._loops.fill_tile(*self._dense, np.ones(len(self.block)), 0, matrix)
        return matrix

    def times(self, coefficients: Array) -> Array:
        products = np.zeros((len(coefficients), len(self.block)))
        is_many = len(coefficients) > 8  # then a centred copy costs less than a sweep for each
        if is_many:
            np.matmul(coefficients[:, self.basis.dense_at], self.dense(), out=products)
        for vector, out in zip(coefficients, products, strict=True):
            if not is_many:
                self._loops.dense_times(*self._dense, vector[self.basis.dense_at], out)
            if len(self.block.codes):
                self._loops.factors_times(*self._factors, np.append(vector, 0.0), out)
        return products

    def transposed_times(self, vector: Array) -> Array:
        out = np.zeros(self.basis.width + 1)
        out[self.basis.dense_at] = self._loops.dense_transposed_times(*self._dense, vector)
        if len(self.block.codes):
            self._loops.factors_transposed_times(*self._factors, vector, out)
        return out[:-1]

    def add_gram(self, weights: Array, half: Array, *, rough: bool = False) -> None:
        at = self.basis.dense_at
        half[np.ix_(at, at)] += 0.5 * self._dense_gram(weights, np.float32 if rough else np.float64)
        if len(self.block.codes):
            self._loops.factors_gram(*self._factors, weights, half)
            crossed = np.zeros((len(half), -(-len(at) // 4) * 4))
            self._loops.factors_by_dense(*self._dense, *self._factors, weights, crossed)
            half[:, at] += crossed[:, : len(at)]

    def _dense_gram(self, weights: Array, dtype: type) -> Array:
        """Only half of it need be summed, if the weights enter as square roots: one sign at a time."""
        gram = np.zeros((len(self.block.dense),) * 2)
        summed = self._fused_gram if len(gram) <= _MOST_FOR_FUSED_GRAM else self._blas_gram
        for extreme in (max(weights.max(), 0.0), min(weights.min(), 0.0)):
            if extreme != 0:  # dividing by it keeps tiny weights within the range of float32
                gram += np.float64(extreme) * summed(np.sqrt(np.maximum(weights / extreme, 0.0)), dtype)
        return gram

    def _fused_gram(self, roots: Array, dtype: type) -> Array:
        columns = len(self.block.dense)
        tile = allocate((-(-columns // 3) * 3, _FUSED_TILE_BYTES // np.dtype(dtype).itemsize), dtype)
        tile[columns:] = 0.0
        lower = np.tril(self._loops.dense_gram(*self._dense, roots, tile)[:columns, :columns])
        return np.asarray(lower + np.tril(lower, -1).T)

    def _blas_gram(self, roots: Array, dtype: type) -> Array:
        columns = len(self.block.dense)
        gram, tile = np.zeros((columns, columns)), allocate((columns, _BLAS_TILE_ROWS), dtype)
        for start in range(0, len(roots), _BLAS_TILE_ROWS):
            part = roots[start : start + _BLAS_TILE_ROWS]
            self._loops.fill_tile(*self._dense, part, start, tile)
            gram += tile[:, : len(part)] @ tile[:, : len(part)].T
        return gram

    def quadratic(self, matrix: Array) -> Array:
        at, dense = self.basis.dense_at, self.dense()
        out = np.asarray(((matrix[np.ix_(at, at)] @ dense) * dense).sum(axis=0))
        if len(self.block.codes):
            self._loops.factors_quadratic(dense, at, *self._factors, matrix, out)
        return out

    def moments(self) -> Array:
        return np.asarray(self._loops.dense_moments(*self._dense, len(self.block)))
