"""A block's design matrix X, behind the few products that the solvers need."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from talglm._types import Array
from talglm.kernels.block import Block, allocate

_TILE_BYTES = 1 << 20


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
        return np.asarray((self.block.dense - self.basis.centre[:, None]) * self.basis.scale[:, None])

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
        self._dense = (block.dense, basis.centre, basis.scale)
        self._factors = (block.codes, block.values)

    def times(self, coefficients: Array) -> Array:
        products = np.zeros((len(coefficients), len(self.block)))
        for vector, out in zip(coefficients, products, strict=True):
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
            half[:, at] += self._loops.factors_gram(*self._dense, *self._factors, weights, half)

    def _dense_gram(self, weights: Array, dtype: type) -> Array:
        columns, rows = self.block.dense.shape
        gram = np.zeros((columns, columns))
        step = max(_TILE_BYTES // (8 * columns + 1), 2048)
        buffer = allocate((columns * min(step, rows),), dtype)
        # syrk does half the work of a general product, but takes the weights as square roots.
        for sign in (1.0, -1.0):
            if (largest := np.max(sign * weights, initial=0.0)) == 0:
                continue
            roots = np.sqrt(np.maximum(weights * (sign / largest), 0.0))
            for start in range(0, rows, step):
                part = roots[start : start + step]
                tile = buffer[: columns * len(part)].reshape(columns, len(part))
                self._loops.fill_tile(*self._dense, part, start, tile)
                gram += np.float64(sign * largest) * (tile @ tile.T)
        return gram

    def quadratic(self, matrix: Array) -> Array:
        at, dense = self.basis.dense_at, self.dense()
        out = np.asarray(((matrix[np.ix_(at, at)] @ dense) * dense).sum(axis=0))
        if len(self.block.codes):
            self._loops.factors_quadratic(dense, at, *self._factors, matrix, out)
        return out

    def moments(self) -> Array:
        return np.asarray(self._loops.dense_moments(*self._dense))
