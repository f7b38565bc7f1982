"""The loss's curvature H, in the forms that a pass may sum: a matrix, its root, blocks, or whitened."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from talglm._types import Array
from talglm.kernels.layout import ParameterLayout
from talglm.kernels.reducers.groups import Pairs
from talglm.kernels.reducers.information import take_information
from talglm.kernels.reducers.whitening import Whitening, whitened_layout, whitened_name
from talglm.kernels.sums import Keyed, Sums, Triangle
from talglm.optimize.linalg.absorbed import AbsorbedFactor
from talglm.optimize.linalg.cholesky import ROUNDING, Cholesky
from talglm.optimize.linalg.coupling import Coupling
from talglm.optimize.linalg.leverage_blocks import MOST_EXACT_CELLS
from talglm.optimize.linalg.schur import MixedFactor, blocks_times, cells_worth_gathering, congruent
from talglm.optimize.linalg.whitened_factor import WhitenedFactor
from talglm.optimize.objective.penalties import Penalty

_CELLS_PER_ENTRY = 1.5  # a sparse entry takes 12 bytes, and a dense cell 8
_FEW_CELLS = 50_000  # so few cost less than the overhead of a sparse product


@dataclass(frozen=True)
class Gram:
    fixed: Array  # as in the other forms, the matrix of the fixed parameters

    def along(self, step: Array) -> float:
        """step' H step."""
        return float(step @ self.fixed @ step)

    def factor(self, penalty: Penalty, frozen: Array) -> Cholesky:
        return Cholesky.of(penalty.added_to(self.fixed), frozen)


@dataclass(frozen=True)
class Root:
    """H = R'R, from the tall-skinny QR."""

    r: Array

    @cached_property
    def fixed(self) -> Array:
        return self.r.T @ self.r

    def along(self, step: Array) -> float:
        return float(((self.r @ step) ** 2).sum())

    def penalised(self, penalty: Penalty, free: Array) -> Array:
        """The square triangle for some columns, with the penalty's square root as further rows."""
        rows = np.zeros((len(free), len(free)))
        if penalty.quadratic.nnz:
            values, vectors = np.linalg.eigh(penalty.quadratic.toarray())
            rows = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T
        return Triangle.of(np.vstack([self.r, rows])[:, free]).r

    def factor(self, penalty: Penalty, frozen: Array) -> Cholesky:
        upper = self.penalised(penalty, ~frozen)
        scale = np.linalg.norm(upper, axis=0)
        if not (np.abs(np.diag(upper)) > ROUNDING * scale).all():
            return Gram(self.fixed).factor(penalty, frozen)
        return Cholesky(upper / scale, scale, ~frozen, is_from_qr=True)


@dataclass(frozen=True)
class MixedCurvature:
    """With groupings, assembled from the sums of their levels and pairs of levels."""

    layout: ParameterLayout
    fixed: Array
    blocks: tuple[Array, ...]  # for each grouping, each level's own matrix
    coupling: Coupling
    pair_keys: tuple[Array, ...]  # the pairs of levels, as `GroupLeverages` has them; none if they are many

    @classmethod
    def of(cls, layout: ParameterLayout, fixed: Array, sums: Sums, name: str) -> "MixedCurvature":
        """Takes the groups' sums out of `sums` as it goes: they may be gigabytes."""
        shapes = layout.groups
        blocks, to_fixed = zip(*(_of_group(layout, g, sums, name) for g in range(len(shapes))), strict=True)
        sizes = [levels * each for levels, each in shapes]
        lead = int(np.argmax(sizes))
        rest = [g for g in range(len(shapes)) if g != lead]
        pairs = Pairs(sums.pop((name, "pairs")), shapes) if rest else None
        between, pair_keys = {}, []
        crossing = to_fixed[lead]
        if pairs and pairs.are_within(cells_worth_gathering(sizes)):
            keyed, pairs = pairs.gathered(), None
            for g, h in combinations(range(len(shapes)), 2):
                pair_keys.append(keyed[g, h].compact()[0])
                between[g, h] = _block_matrix(keyed.pop((g, h)), shapes[g], shapes[h])
                between[h, g] = between[g, h].T
            parts = (crossing, *(between[lead, g] for g in rest))
            crossing = sparse.hstack([*map(sparse.csr_array, parts)], format="csr")
        borders = {g: sparse.csr_array(to_fixed[g]) for g in rest}
        grid = [[sparse.csr_array(fixed.shape), *(borders[g].T for g in rest)]]
        grid += [[borders[g], *(between.get((g, h)) for h in rest)] for g in rest]
        others = _compact(sparse.block_array(grid, format="csr"))
        coupling = Coupling(lead, len(fixed) + sum(sizes[:lead]), _compact(crossing), others, pairs)
        are_few = sum(block.nnz for block in between.values()) <= 2 * MOST_EXACT_CELLS  # each is there twice
        return cls(layout, fixed, blocks, coupling, tuple(pair_keys) if are_few else ())

    def times(self, vector: Array) -> Array:
        sizes = [len(self.fixed), *(blocks[:, 0].size for blocks in self.blocks)]
        fixed, *effects = np.split(vector, np.cumsum(sizes)[:-1])
        ancillary = [self.fixed @ fixed, *map(blocks_times, self.blocks, effects)]
        return np.asarray(np.concatenate(ancillary) + self.coupling.times(vector))

    def along(self, step: Array) -> float:
        return float(step @ self.times(step))

    def factor(self, penalty: Penalty, frozen: Array) -> MixedFactor:
        fixed = penalty.added_to(self.fixed)
        if self.layout.is_absorbed:
            return AbsorbedFactor.of(
                self.coupling, fixed, self.blocks, frozen, not self.layout.family.has_intercept
            )
        blocks = tuple(each + np.eye(each.shape[1]) for each in map(congruent, self.blocks, penalty.roots))
        return MixedFactor(self.coupling, fixed, blocks, frozen, penalty.roots)


@dataclass(frozen=True)
class Whitened:
    """Summed in whitened columns, since the model's own nearly cancel."""

    fixed: Array  # of the model's own, which is good only for the sizes of its entries
    whitening: Whitening
    inner: Gram | MixedCurvature

    def along(self, step: Array) -> float:
        return self.inner.along(self.whitening.from_model(step))

    def inner_penalty(self, penalty: Penalty) -> Penalty:
        """Return the quadratic penalty in the whitened parameters."""
        if not penalty.quadratic.nnz:
            return penalty
        triangle = self.whitening.triangle
        return replace(penalty, quadratic=sparse.csr_array(triangle.T @ (penalty.quadratic @ triangle)))

    def factor(self, penalty: Penalty, frozen: Array) -> WhitenedFactor:
        """Return the factor of H + P. Freezing a whitened parameter stands for freezing the model's own."""
        inner_penalty = self.inner_penalty(penalty)
        lengths = np.sqrt(np.abs(np.diag(self.fixed)))
        new_lengths = np.sqrt(np.abs(np.diag(self.inner.fixed) + inner_penalty.quadratic.diagonal()))
        is_free = ~frozen & (new_lengths > 0)
        cancellations = (lengths @ np.abs(self.whitening.triangle))[is_free] / new_lengths[is_free]
        inner = self.inner.factor(inner_penalty, frozen)
        return WhitenedFactor(inner, self.whitening, float(cancellations.max(initial=1.0)))

    @cached_property
    def root(self) -> Root:
        """Return H as R'R, from which any columns can be left out. The model must have no groupings."""
        assert isinstance(self.inner, Gram)
        lengths = np.sqrt(np.diag(self.inner.fixed))
        lengths[lengths == 0] = 1.0
        values, vectors = np.linalg.eigh(self.inner.fixed / lengths / lengths[:, None])
        inner_root = np.sqrt(np.maximum(values, 0.0))[:, None] * vectors.T * lengths
        return Root(solve_triangular(self.whitening.triangle, inner_root.T, trans="T").T)


def take_curvature(
    layout: ParameterLayout, sums: Sums, name: str, whitening: Whitening | None = None
) -> Gram | MixedCurvature | Whitened:
    """Return the curvature of that name. Its parts leave the sums, since they may be gigabytes."""
    if not whitening:
        return _take_summed(layout, sums, name)
    inner = _take_summed(whitened_layout(layout), sums, whitened_name(name))
    return Whitened(take_information(layout, sums, name), whitening, inner)


def _take_summed(layout: ParameterLayout, sums: Sums, name: str) -> Gram | MixedCurvature:
    fixed = take_information(layout, sums, name)
    return MixedCurvature.of(layout, fixed, sums, name) if layout.groups else Gram(fixed)


def _compact(matrix: Any) -> Any:
    """A sparse matrix as an array, whose products are quicker, where that takes little more memory."""
    if not sparse.issparse(matrix):
        return matrix
    cells = matrix.shape[0] * matrix.shape[1]
    return matrix.toarray() if cells <= max(_CELLS_PER_ENTRY * matrix.nnz, _FEW_CELLS) else matrix


def _of_group(layout: ParameterLayout, g: int, sums: Sums, name: str) -> tuple[Array, Any]:
    """Each level's own matrix, and the matrix of the grouping's effects by the fixed parameters."""
    (levels, each), ancillary, width = layout.groups[g], layout.family.n_parameters, layout.scaling.width
    table = sums.pop((name, "level", g))
    border = np.ascontiguousarray(table[:, :, each:].reshape(levels * each, table.shape[2] - each))
    if (name, "factor", g) in sums:
        dense_columns = np.concatenate([np.arange(ancillary), ancillary + layout.scaling.dense_at])
        place = sparse.eye_array(layout.n_fixed, format="csr")
        factors = _block_matrix(sums.pop((name, "factor", g)), (levels, each), (width + 1, 1))
        border = (
            sparse.csr_array(border) @ place[dense_columns] + factors[:, :width] @ place[ancillary:]
        ).tocsr()
    return table[:, :, :each].copy(), border


def _block_matrix(sums: Keyed, rows: tuple[int, int], columns: tuple[int, int]) -> Any:
    """From keys that are row * count of columns + column. Each side is a count of blocks, and their size."""
    keys, values = sums.compact()
    starts = np.searchsorted(keys, np.arange(rows[0] + 1) * columns[0])
    index = np.int32 if values.size < 2**31 else np.int64
    parts = (values.reshape(-1, rows[1], columns[1]), (keys % columns[0]).astype(index), starts.astype(index))
    return sparse.bsr_array(parts, shape=(rows[0] * rows[1], columns[0] * columns[1])).tocsr()
