"""A block's design matrix X, behind the few products that the solvers need."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse

from talglm._types import Array
from talglm.families.base import Family, RowDerivatives
from talglm.families.binomial import Binomial
from talglm.kernels.block import Block, GroupRows, compressed
from talglm.kernels.by_level import add_by_level
from talglm.kernels.columns import allocate
from talglm.kernels.machine_code import loops
from talglm.kernels.sums import Sums, any_holds

_MOST_FOR_FUSED_GRAM = 200  # dense columns; BLAS is quicker on more, and half as quick on few
# Multiples of a cache line, but no powers of two, which would crowd a few sets of the cache.
_FUSED_TILE_ROWS = 528
_BLAS_TILE_ROWS = 2064
_LEVEL_TILE_ROWS = 256  # enough to stream each column, and few enough to stay in the cache
_MOST_FOR_CACHED_HALF = 1500  # columns; the half of a wider Gram matrix is too large for the cache
_MOST_SWEEPS = 8  # vectors to multiply by; for more, a centred copy costs less than a sweep for each


@dataclass(frozen=True)
class ColumnScaling:
    """The units in which sums are taken: a dense column is (x − centre) × scale, and any other is as it is.

    The design has `width` columns, of which those at `dense_at` are dense. The others are dummies, or sparse.
    """

    width: int
    dense_at: Array
    centre: Array
    scale: Array
    compiled: bool = True  # small jobs finish in plain NumPy before the compiler would have loaded

    @classmethod
    def raw(cls, width: int, dense_at: Array, compiled: bool = True) -> "ColumnScaling":
        """Return the scaling that leaves every column as it is."""
        return cls(width, dense_at, np.zeros(len(dense_at)), np.ones(len(dense_at)), compiled)

    def with_dense(self, dense_at: Array) -> "ColumnScaling":
        """Return the same units for blocks with these dense columns. No other may be centred or scaled."""
        centre, scale = np.zeros(self.width), np.ones(self.width)
        centre[self.dense_at], scale[self.dense_at] = self.centre, self.scale
        return replace(self, dense_at=dense_at, centre=centre[dense_at], scale=scale[dense_at])

    def design(self, block: Block) -> "Design":
        """Return the block's design in these units."""
        return CompiledDesign(self, block) if self.compiled else PlainDesign(self, block)


class Design(ABC):
    """The design matrix X of one block, in the units of a scaling. It is known by its products."""

    def __init__(self, scaling: ColumnScaling, block: Block) -> None:
        self.scaling = scaling
        self.block = block

    def dense(self) -> Array:
        """Return the dense columns, centred and scaled, of shape (dense columns, rows)."""
        centred = self.block.dense.matrix() - self.scaling.centre[:, None]
        return np.asarray(centred * self.scaling.scale[:, None])

    def expanded(self) -> Array:
        """Return X', of shape (columns, rows), with its dummies written out. It is for small blocks only."""
        block = self.block
        matrix = np.zeros((self.scaling.width + 1, len(block)))
        matrix[self.scaling.dense_at] = self.dense()
        np.put_along_axis(matrix, block.codes.astype(np.intp), block.values if len(block.values) else 1.0, 0)
        if block.sparse is not None:
            entries = block.sparse.tocoo()
            matrix[entries.col, entries.row] = entries.data
        return matrix[:-1]

    def derivatives(self, family: Family, eta: Array, ancillary: Array) -> RowDerivatives:
        """Return each row's loss and derivatives at these linear predictors."""
        return self.derivatives_of(family, self.block.y, eta, ancillary)

    def derivatives_of(self, family: Family, y: Array, eta: Array, ancillary: Array) -> RowDerivatives:
        """Return the losses and derivatives of other responses, by the quickest code there is."""
        return family.derivatives(y, eta, ancillary)

    @abstractmethod
    def times(self, coefficients: Array) -> Array:
        """Return X b for each row b of the coefficients, of shape (vectors, rows)."""

    @abstractmethod
    def transposed_times(self, vector: Array) -> Array:
        """Return X' v, of shape (columns,)."""

    @abstractmethod
    def add_gram(self, weights: Array, half: Array, vector: Array, *, in_float32: bool = False) -> Array:
        """Add X' diag(weights) X to a sum that is kept as `half`, and return X' vector.

        `gram_of` explains the half. `in_float32` allows the Gram matrix, but not the vector, to be less
        exact. The vector is nearly free while the rows are at hand.
        """

    @abstractmethod
    def add_by_level(self, table: Array, group: GroupRows, leading: Array, weights: Array) -> None:
        """Add Z' times some `leading` vectors, and then Z' diag(weights) times the dense columns, to a table.

        Z is the grouping's design, and the table has the shape (levels, effects, vectors + dense columns).
        """

    @abstractmethod
    def quadratic(self, matrix: Array) -> Array:
        """Return x' A x for each row x, where the matrix A is symmetric."""

    @abstractmethod
    def lengths(self, probes: Array, sizes: Array, base_sizes: Array) -> Array:
        """Return three squared lengths of each row x, of shape (3, rows), from which leverages are estimated.

        They are Σₖ (x'pₖ)² over four probes p; Σⱼ (xⱼ sizesⱼ)² over the dense columns; and the same over all
        the factors' levels and the sparse columns, with `base_sizes` for the base levels.
        """

    @abstractmethod
    def moments(self) -> Array:
        """Return the sums of |x|² and of |x|³ for each dense column, of shape (2, dense columns)."""


DesignReducer = Callable[[Design, Sums], None]


@dataclass(frozen=True)
class OnDesign:
    """Several reducers as one. They share each block's design, and so whatever it has worked out."""

    scaling: ColumnScaling
    reducers: Sequence[DesignReducer]

    @property
    def holds(self) -> bool:
        """Whether any of the reducers leaves sums with its task."""
        return any_holds(self.reducers)

    def __call__(self, block: Block, sums: Sums) -> None:
        """Run each reducer on the block's design."""
        x = self.scaling.design(block)
        for reducer in self.reducers:
            reducer(x, sums)


def gram_of(half: Array, out: Array | None = None) -> Array:
    """Return the Gram matrix from its half, in which each product stands on one side of the diagonal only.

    The half has a spare last row and column, where base levels land: that is cheaper than a branch.
    """
    return np.asarray(np.add(half[:-1, :-1], half[:-1, :-1].T, out=out))


class PlainDesign(Design):
    """The products as plain NumPy on the whole matrix. It defines them, and serves small jobs."""

    @cached_property
    def _matrix(self) -> Array:
        return self.expanded()

    def times(self, coefficients: Array) -> Array:
        """Return X b for each row b of the coefficients."""
        return np.asarray(coefficients @ self._matrix)

    def transposed_times(self, vector: Array) -> Array:
        """Return X' v."""
        return np.asarray(self._matrix @ vector)

    def add_gram(self, weights: Array, half: Array, vector: Array, *, in_float32: bool = False) -> Array:
        """Add half of X' diag(weights) X to each side of the diagonal, and return X' vector."""
        half[:-1, :-1] += (self._matrix * (0.5 * weights)) @ self._matrix.T
        return self.transposed_times(vector)

    def add_by_level(self, table: Array, group: GroupRows, leading: Array, weights: Array) -> None:
        """Add Z' times the leading vectors and the weighted dense columns to the table."""
        add_by_level(table, group, np.vstack([leading, self.dense() * weights]), compiled=False)

    def quadratic(self, matrix: Array) -> Array:
        """Return x' A x for each row x."""
        return np.asarray(((matrix @ self._matrix) * self._matrix).sum(axis=0))

    def lengths(self, probes: Array, sizes: Array, base_sizes: Array) -> Array:
        """Return each row's three squared lengths."""
        block = self.block
        at_base = (block.codes == self.scaling.width) * (block.values**2 if len(block.values) else 1.0)
        squares = (sizes[:, None] * self._matrix) ** 2
        at = self.scaling.dense_at
        of_levels = np.delete(squares, at, axis=0).sum(axis=0) + base_sizes**2 @ at_base
        return np.array([(self.times(probes) ** 2).sum(axis=0), squares[at].sum(axis=0), of_levels])

    def moments(self) -> Array:
        """Return the sums of |x|² and of |x|³ for each dense column."""
        size = np.abs(self.dense())
        return np.array([(size**2).sum(axis=1), (size**3).sum(axis=1)])


class CompiledDesign(Design):
    """The products by compiled loops.

    Factors stay codes, sparse columns stay compressed, and dense columns are centred as they are loaded.
    """

    def __init__(self, scaling: ColumnScaling, block: Block) -> None:
        super().__init__(scaling, block)
        self._dense = (block.dense.addresses, scaling.centre, scaling.scale)
        self._factors = (block.codes, block.values)
        self._moments: Array | None = None  # any sweep that sums over the rows finds them too

    def _in_fours(self, scale: Array) -> tuple[Array, Array, Array]:
        """Return the dense columns' addresses and centres, and this scale, for a multiple of four columns.

        The last column is repeated to make up the number, with a scale of zero.
        """
        at = np.arange(4 * math.ceil(scale.shape[-1] / 4))
        addresses, centre, _ = self._dense
        addresses, centre, scale = (array.take(at, -1, mode="clip") for array in (addresses, centre, scale))
        return addresses, centre, np.where(at < len(self.block.dense), scale, 0.0)

    def derivatives_of(self, family: Family, y: Array, eta: Array, ancillary: Array) -> RowDerivatives:
        """Return the losses and derivatives, from a loop of its own for a 0/1 logistic model."""
        if isinstance(family, Binomial) and family.is_canonical:
            loss, gradient, weight = np.empty((3, len(y)))
            if loops.logistic.derivatives(y, eta[0], loss, gradient, weight):
                curvature = {(0, 0): weight}
                return RowDerivatives(loss, [gradient], curvature, curvature)
        return super().derivatives_of(family, y, eta, ancillary)

    def dense(self) -> Array:
        """Return the dense columns, centred and scaled."""
        matrix = allocate((len(self.block.dense), len(self.block)))
        ones = np.ones(len(self.block))
        loops.dense.fill_tile(*self._dense, ones, self._no_sums(), ones, 0, matrix)
        return matrix

    def times(self, coefficients: Array) -> Array:
        """Return X b for each row b of the coefficients."""
        products = np.zeros((len(coefficients), len(self.block)))
        of_dense = coefficients[:, self.scaling.dense_at]
        if len(coefficients) > _MOST_SWEEPS:
            np.matmul(of_dense, self.dense(), out=products)
        else:
            loops.dense.times(*self._in_fours(of_dense * self.scaling.scale), products)
        if len(self.block.codes):
            for vector, out in zip(coefficients, products, strict=True):
                loops.factors.times(*self._factors, np.append(vector, 0.0), out)  # 0 for a base level
        if self.block.sparse is not None:
            products += (self.block.sparse @ coefficients.T).T
        return products

    def lengths(self, probes: Array, sizes: Array, base_sizes: Array) -> Array:
        """Return each row's three squared lengths."""
        by_column = np.vstack([probes, sizes])
        addresses, centre, of_dense = self._in_fours(by_column[:, self.scaling.dense_at] * self.scaling.scale)
        of_codes = np.zeros((len(base_sizes), len(sizes) + 1, len(by_column)))
        of_codes[:, :-1] = by_column.T
        of_codes[:, -1, -1] = base_sizes
        out = np.empty((3, len(self.block)))
        loops.row_leverages.lengths(addresses, centre, of_dense.T.copy(), *self._factors, of_codes, out)
        if self.block.sparse is not None:
            out[0] = (self.times(probes) ** 2).sum(axis=0)
            out[2] += self.block.sparse.power(2) @ sizes**2
        return out

    def _no_sums(self) -> Array:
        """Return zeros for the three sums that a sweep makes of each dense column: x v, x² and |x|³."""
        return np.zeros((3, len(self.block.dense)))

    def transposed_times(self, vector: Array) -> Array:
        """Return X' v."""
        sums = self._no_sums()
        loops.dense.add_sums(*self._dense, vector, sums)
        return self._completed(sums, vector)

    def _completed(self, sums: Array, vector: Array) -> Array:
        """Return X' vector, given the sums of a sweep over the dense columns. Keep its moments."""
        out = np.zeros(self.scaling.width + 1)
        out[self.scaling.dense_at] = sums[0]
        self._moments = sums[1:]
        if len(self.block.codes):
            loops.factors.transposed_times(*self._factors, vector, out)
        if self.block.sparse is not None:
            out[:-1] += self.block.sparse.T @ vector
        return out[:-1]

    def moments(self) -> Array:
        """Return the sums of |x|² and of |x|³ for each dense column, from a sweep if none has been made."""
        if self._moments is None:
            self.transposed_times(np.zeros(len(self.block)))
        return np.asarray(self._moments)

    def add_gram(self, weights: Array, half: Array, vector: Array, *, in_float32: bool = False) -> Array:
        """Add X' diag(weights) X to the half, part by part, and return X' vector."""
        sums = self._add_dense_gram(weights, half, vector, np.float32 if in_float32 else np.float64)
        if len(self.block.codes):
            loops.factors.gram(*self._factors, weights, np.zeros(len(half)), half)
            self._add_factors_by_dense(weights, half)
        if self.block.sparse is not None:
            self._add_sparse_gram(weights, half)
        return self._completed(sums, vector)

    def _add_sparse_gram(self, weights: Array, half: Array) -> None:
        """Add the products of the sparse columns, with one another and with the dense ones, to the half."""
        sparse = self.block.sparse
        numbered = scipy.sparse.csr_array(
            (np.arange(sparse.nnz), sparse.indices, sparse.indptr), sparse.shape
        )
        if self.scaling.width > _MOST_FOR_CACHED_HALF:  # by columns, only one row of it is needed at a time
            numbered = numbered.tocsc()
        entries = numbered.tocoo(copy=False)
        loops.sparse.gram(*compressed(sparse), entries.data, entries.row, weights, half)
        half[:-1, self.scaling.dense_at] += sparse.T @ (self.dense() * weights).T

    def _add_dense_gram(self, weights: Array, half: Array, vector: Array, dtype: type) -> Array:
        """Add the products among the dense columns to the half, and return the sums of the sweep."""
        at = self.scaling.dense_at
        gram = self._fused_gram if len(at) <= _MOST_FOR_FUSED_GRAM else self._blas_gram
        among = np.s_[: len(at), : len(at)] if len(at) == self.scaling.width else np.ix_(at, at)
        # Only half of it need be summed, if the weights enter as square roots: one sign at a time.
        extremes = [weight for weight in (max(weights.max(), 0.0), min(weights.min(), 0.0)) if weight != 0]
        for extreme in extremes or [1.0]:
            roots = np.sqrt(np.maximum(weights / extreme, 0.0))  # keeps tiny weights in the range of float32
            sums = self._no_sums()
            half[among] += 0.5 * extreme * gram(vector, sums, roots, dtype)
        return sums

    def _add_factors_by_dense(self, weights: Array, half: Array) -> None:
        """Add the products of the dummies with the dense columns to the half."""
        at = self.scaling.dense_at
        # It is aligned, so that no four span two cache lines.
        in_fours = allocate((math.ceil(len(at) / 4), len(half), 4))
        in_fours[:] = 0.0
        loops.factors.by_dense(*self._in_fours(self.scaling.scale), *self._factors, weights, in_fours)
        half[:, at] += in_fours.transpose(1, 0, 2).reshape(len(half), -1)[:, : len(at)]

    def _fused_gram(self, vector: Array, sums: Array, roots: Array, dtype: type) -> Array:
        """Return the Gram matrix of the dense columns times the roots, from one compiled loop."""
        columns = len(self.block.dense)
        tile = allocate((3 * math.ceil(columns / 3), _FUSED_TILE_ROWS), dtype)  # it takes three at a time
        tile[columns:] = 0.0
        lower = np.zeros((len(tile), len(tile)))
        loops.dense.gram(*self._dense, vector, sums, roots, tile, lower)
        lower = np.tril(lower[:columns, :columns])
        return np.asarray(lower + np.tril(lower, -1).T)

    def _blas_gram(self, vector: Array, sums: Array, roots: Array, dtype: type) -> Array:
        """Return the Gram matrix of the dense columns times the roots, by BLAS on a tile at a time."""
        columns = len(self.block.dense)
        gram = np.zeros((columns, columns))
        tile = allocate((columns, _BLAS_TILE_ROWS), dtype)
        for start in range(0, len(roots), _BLAS_TILE_ROWS):
            loops.dense.fill_tile(*self._dense, vector, sums, roots, start, tile)
            filled = tile[:, : len(roots) - start]
            gram += filled @ filled.T
        return gram

    def add_by_level(self, table: Array, group: GroupRows, leading: Array, weights: Array) -> None:
        """Add Z' times the leading vectors and the weighted dense columns to the table, in one sweep."""
        tile = allocate((_LEVEL_TILE_ROWS, table.shape[2]))
        loops.group_products.add_dense_by_level(*self._dense, weights, *group, leading, tile, table)

    def quadratic(self, matrix: Array) -> Array:
        """Return x' A x for each row x."""
        at = self.scaling.dense_at
        dense = self.dense()
        out = np.asarray(((matrix[np.ix_(at, at)] @ dense) * dense).sum(axis=0))
        if len(self.block.codes):
            loops.factors.quadratic(dense, at, *self._factors, matrix, out)
        if self.block.sparse is not None:
            loops.sparse.quadratic(*compressed(self.block.sparse), matrix, out)
            out += 2 * np.einsum("ij,ji->i", self.block.sparse @ matrix[:, at], dense)
        return out
