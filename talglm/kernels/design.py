"""A block's design matrix X, behind the few products that the solvers need."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from talglm._types import Array
from talglm.families.base import Family, RowDerivatives
from talglm.families.binomial import Binomial
from talglm.kernels.block import Block
from talglm.kernels.columns import allocate, read_only
from talglm.kernels.sums import Sums, any_holds

_MOST_FOR_FUSED_GRAM = 200  # dense columns; BLAS is quicker on more, and half as quick on few
# Multiples of a cache line, but no powers of two, which would crowd a few sets of the cache.
_FUSED_TILE_ROWS, _BLAS_TILE_ROWS = 528, 2064


@dataclass(frozen=True)
class ColumnScaling:
    """The columns that sums are taken in: dense ones are (x - centre) * scale, factors are as they are."""

    width: int
    dense_at: Array
    centre: Array
    scale: Array
    compiled: bool = True  # small jobs finish in plain NumPy before the compiler would have loaded

    @classmethod
    def raw(cls, width: int, dense_at: Array, compiled: bool = True) -> "ColumnScaling":
        return cls(width, dense_at, np.zeros(len(dense_at)), np.ones(len(dense_at)), compiled)

    def design(self, block: Block) -> "Design":
        return (CompiledDesign if self.compiled else PlainDesign)(self, block)


class Design(ABC):
    def __init__(self, scaling: ColumnScaling, block: Block) -> None:
        self.scaling, self.block = scaling, block

    def dense(self) -> Array:
        return np.asarray(
            (self.block.dense.matrix() - self.scaling.centre[:, None]) * self.scaling.scale[:, None]
        )

    def expanded(self) -> Array:
        """Columns by rows, with dummies written out. Only for blocks that are known to be small."""
        block = self.block
        matrix = np.zeros((self.scaling.width + 1, len(block)))
        matrix[self.scaling.dense_at] = self.dense()
        np.put_along_axis(matrix, block.codes.astype(np.intp), block.values if len(block.values) else 1.0, 0)
        return matrix[:-1]

    def derivatives(self, family: Family, eta: Array, ancillary: Array) -> RowDerivatives:
        return self.derivatives_of(family, self.block.y, eta, ancillary)

    def derivatives_of(self, family: Family, y: Array, eta: Array, ancillary: Array) -> RowDerivatives:
        return family.derivatives(y, eta, ancillary)

    @abstractmethod
    def times(self, coefficients: Array) -> Array:
        """X b for each row b of the coefficients."""

    @abstractmethod
    def transposed_times(self, vector: Array) -> Array:
        """X' v."""

    @abstractmethod
    def add_gram(self, weights: Array, half: Array, vector: Array, *, in_float32: bool = False) -> Array:
        """Add X' diag(weights) X to a sum kept as `half`: see `gram_of`. `in_float32` is for that alone.

        Returns X' vector, which is nearly free while the rows are at hand.
        """

    @abstractmethod
    def quadratic(self, matrix: Array) -> Array:
        """x' A x for each row x, with A symmetric."""

    @abstractmethod
    def lengths(self, probes: Array, sizes: Array, base_sizes: Array) -> Array:
        """Σₖ (x'pₖ)² over four probes; Σⱼ (xⱼ sizesⱼ)² over dense columns; and that over all levels."""

    @abstractmethod
    def moments(self) -> Array:
        """The sums of |x| ** 2 and of |x| ** 3 for each dense column."""


DesignReducer = Callable[[Design, Sums], None]


@dataclass(frozen=True)
class OnDesign:
    """Several reducers as one. They share each block's design, and so whatever it has worked out."""

    scaling: ColumnScaling
    reducers: Sequence[DesignReducer]

    @property
    def holds(self) -> bool:
        return any_holds(self.reducers)

    def __call__(self, block: Block, sums: Sums) -> None:
        x = self.scaling.design(block)
        for reducer in self.reducers:
            reducer(x, sums)


def load_compiler() -> None:
    """Half a second, nearly all of it numba's own imports, which it leaves until a first call."""
    from talglm.kernels import loops

    loops.runs.count_union(np.zeros(0, np.int64), np.zeros(0, np.int64))


@cache
def preload() -> None:
    """Start loading the compiler while the first rows are being read."""
    threading.Thread(target=load_compiler, name="talglm-preload").start()


def gram_of(half: Array, out: Array | None = None) -> Array:
    """The Gram matrix, from the half in which each product stands on one side of the diagonal only.

    The half has a spare last row and column, where base levels land: that is cheaper than a branch.
    """
    return np.asarray(np.add(half[:-1, :-1], half[:-1, :-1].T, out=out))


class PlainDesign(Design):
    """The definitions, in NumPy."""

    @cached_property
    def _matrix(self) -> Array:
        return self.expanded()

    def times(self, coefficients: Array) -> Array:
        return np.asarray(coefficients @ self._matrix)

    def transposed_times(self, vector: Array) -> Array:
        return np.asarray(self._matrix @ vector)

    def add_gram(self, weights: Array, half: Array, vector: Array, *, in_float32: bool = False) -> Array:
        half[:-1, :-1] += (self._matrix * (0.5 * weights)) @ self._matrix.T
        return self.transposed_times(vector)

    def quadratic(self, matrix: Array) -> Array:
        return np.asarray(((matrix @ self._matrix) * self._matrix).sum(axis=0))

    def lengths(self, probes: Array, sizes: Array, base_sizes: Array) -> Array:
        block = self.block
        at_base = (block.codes == self.scaling.width) * (block.values**2 if len(block.values) else 1.0)
        squares, at = (sizes[:, None] * self._matrix) ** 2, self.scaling.dense_at
        of_levels = np.delete(squares, at, axis=0).sum(axis=0) + base_sizes**2 @ at_base
        return np.array([(self.times(probes) ** 2).sum(axis=0), squares[at].sum(axis=0), of_levels])

    def moments(self) -> Array:
        size = np.abs(self.dense())
        return np.array([(size**2).sum(axis=1), (size**3).sum(axis=1)])


class CompiledDesign(Design):
    """Factors stay codes, and dense columns are centred as they are loaded."""

    def __init__(self, scaling: ColumnScaling, block: Block) -> None:
        from talglm.kernels import loops

        super().__init__(scaling, block)
        self._loops = loops
        self._dense = (block.dense.addresses, scaling.centre, scaling.scale)
        self._factors = (block.codes, block.values)
        self._moments: Array | None = None  # any sweep that sums over the rows finds them too

    def _in_fours(self, scale: Array) -> tuple[Array, Array, Array]:
        """The last column is repeated, with a scale of zero, to make a multiple of four."""
        at = np.arange(-(-scale.shape[-1] // 4) * 4)
        addresses, centre, scale = (each.take(at, -1, mode="clip") for each in (*self._dense[:2], scale))
        return addresses, centre, np.where(at < len(self.block.dense), scale, 0.0)

    def derivatives_of(self, family: Family, y: Array, eta: Array, ancillary: Array) -> RowDerivatives:
        if isinstance(family, Binomial) and family.is_canonical:
            loss, gradient, weight = np.empty((3, len(y)))
            if self._loops.logistic.derivatives(read_only(y), eta[0], loss, gradient, weight):
                return RowDerivatives(loss, [gradient], hessian := {(0, 0): weight}, hessian)
        return super().derivatives_of(family, y, eta, ancillary)

    def dense(self) -> Array:
        matrix, ones = allocate((len(self.block.dense), len(self.block))), np.ones(len(self.block))
        self._loops.dense.fill_tile(*self._dense, ones, self._no_sums(), ones, 0, matrix)
        return matrix

    def times(self, coefficients: Array) -> Array:
        products, scaling = np.zeros((len(coefficients), len(self.block))), self.scaling
        is_many = len(coefficients) > 8  # then a centred copy costs less than a sweep for each
        if is_many:
            np.matmul(coefficients[:, scaling.dense_at], self.dense(), out=products)
        else:
            self._loops.dense.times(
                *self._in_fours(coefficients[:, scaling.dense_at] * scaling.scale), products
            )
        for vector, out in zip(coefficients, products, strict=True):
            if len(self.block.codes):
                self._loops.factors.times(*self._factors, np.append(vector, 0.0), out)
        return products

    def lengths(self, probes: Array, sizes: Array, base_sizes: Array) -> Array:
        by_column, out = np.vstack([probes, sizes]), np.empty((3, len(self.block)))
        addresses, centre, of_dense = self._in_fours(by_column[:, self.scaling.dense_at] * self.scaling.scale)
        of_codes = np.zeros((len(base_sizes), len(sizes) + 1, len(by_column)))
        of_codes[:, :-1], of_codes[:, -1, -1] = by_column.T, base_sizes
        self._loops.row_leverages.lengths(addresses, centre, of_dense.T.copy(), *self._factors, of_codes, out)
        return out

    def _no_sums(self) -> Array:
        return np.zeros((3, len(self.block.dense)))

    def transposed_times(self, vector: Array) -> Array:
        self._loops.dense.add_sums(*self._dense, vector, sums := self._no_sums())
        return self._completed(sums, vector)

    def _completed(self, sums: Array, vector: Array) -> Array:
        """X' vector, from the dense columns' sums."""
        out = np.zeros(self.scaling.width + 1)
        out[self.scaling.dense_at], self._moments = sums[0], sums[1:]
        if len(self.block.codes):
            self._loops.factors.transposed_times(*self._factors, vector, out)
        return out[:-1]

    def moments(self) -> Array:
        if self._moments is None:
            self.transposed_times(np.zeros(len(self.block)))
        return np.asarray(self._moments)

    def add_gram(self, weights: Array, half: Array, vector: Array, *, in_float32: bool = False) -> Array:
        at, dtype = self.scaling.dense_at, np.float32 if in_float32 else np.float64
        summed = self._fused_gram if len(at) <= _MOST_FOR_FUSED_GRAM else self._blas_gram
        among = np.s_[: len(at), : len(at)] if len(at) == self.scaling.width else np.ix_(at, at)
        # Only half of it need be summed, if the weights enter as square roots: one sign at a time.
        extremes = [each for each in (max(weights.max(), 0.0), min(weights.min(), 0.0)) if each != 0]
        for extreme in extremes or [1.0]:
            roots = np.sqrt(np.maximum(weights / extreme, 0.0))  # keeps tiny weights in the range of float32
            half[among] += 0.5 * extreme * summed(vector, sums := self._no_sums(), roots, dtype)
        if len(self.block.codes):
            self._loops.factors.gram(*self._factors, weights, half)
            crossed = np.zeros((-(-len(at) // 4), len(half), 4))
            self._loops.factors.by_dense(
                *self._in_fours(self.scaling.scale), *self._factors, weights, crossed
            )
            half[:, at] += crossed.transpose(1, 0, 2).reshape(len(half), -1)[:, : len(at)]
        return self._completed(sums, vector)

    def _fused_gram(self, vector: Array, sums: Array, roots: Array, dtype: type) -> Array:
        columns = len(self.block.dense)
        tile = allocate((-(-columns // 3) * 3, _FUSED_TILE_ROWS), dtype)
        tile[columns:] = 0.0
        lower = np.tril(self._loops.dense.gram(*self._dense, vector, sums, roots, tile)[:columns, :columns])
        return np.asarray(lower + np.tril(lower, -1).T)

    def _blas_gram(self, vector: Array, sums: Array, roots: Array, dtype: type) -> Array:
        columns = len(self.block.dense)
        gram, tile = np.zeros((columns, columns)), allocate((columns, _BLAS_TILE_ROWS), dtype)
        for start in range(0, len(roots), _BLAS_TILE_ROWS):
            self._loops.dense.fill_tile(*self._dense, vector, sums, roots, start, tile)
            filled = tile[:, : len(roots) - start]
            gram += filled @ filled.T
        return gram

    def quadratic(self, matrix: Array) -> Array:
        at, dense = self.scaling.dense_at, self.dense()
        out = np.asarray(((matrix[np.ix_(at, at)] @ dense) * dense).sum(axis=0))
        if len(self.block.codes):
            self._loops.factors.quadratic(dense, at, *self._factors, matrix, out)
        return out
