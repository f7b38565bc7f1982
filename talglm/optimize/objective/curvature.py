"""The loss's curvature H, in the forms that a pass may sum: a matrix, its root, blocks, or whitened.

Every form has `fixed`, the block of H for the fixed parameters, with shape (fixed, fixed). Each can measure
a step by `along`, multiply it by `times`, and `factor` H plus the curvature P of a penalty.
"""

from dataclasses import dataclass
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
from talglm.optimize.linalg.absorbed import AbsorbedFactor, absorbed_blocks
from talglm.optimize.linalg.absorbed_and_random import AbsorbedAndRandomFactor, holding_root
from talglm.optimize.linalg.block_diagonal import blocks_times, congruent
from talglm.optimize.linalg.cholesky import ROUNDING, Cholesky
from talglm.optimize.linalg.coupling import Coupling
from talglm.optimize.linalg.dense_or_sparse import dense_if_cheap
from talglm.optimize.linalg.laplacians import LevelGraphs
from talglm.optimize.linalg.leverage_blocks import MOST_EXACT_CELLS
from talglm.optimize.linalg.random_effects import RandomEffectsFactor
from talglm.optimize.linalg.schur import MixedFactor, cells_worth_gathering
from talglm.optimize.linalg.whitened_factor import WhitenedFactor
from talglm.optimize.objective.blocks import Penalty


@dataclass(frozen=True)
class Gram:
    """The curvature of a model without groupings, as one dense matrix H = X'WX."""

    fixed: Array

    def along(self, step: Array) -> float:
        """Return step' H step."""
        return float(step @ self.fixed @ step)

    def times(self, step: Array) -> Array:
        """Return H step."""
        return np.asarray(self.fixed @ step)

    def factor(self, penalty: Penalty, frozen: Array) -> Cholesky:
        """Return the factor of H + P, without the parameters that the mask `frozen` marks."""
        return Cholesky.of(penalty.added_to(self.fixed), frozen)


@dataclass(frozen=True)
class Root:
    """The curvature as H = R'R, from the tall-skinny QR of √W X. R keeps twice the digits that H does."""

    r: Array

    @cached_property
    def fixed(self) -> Array:
        """Return H as a matrix, which loses those digits."""
        return self.r.T @ self.r

    def along(self, step: Array) -> float:
        """Return step' H step, as |R step|²."""
        return float(((self.r @ step) ** 2).sum())

    def times(self, step: Array) -> Array:
        """Return H step."""
        return np.asarray(self.r.T @ (self.r @ step))

    def penalised(self, penalty: Penalty, free: Array) -> Array:
        """Return the upper triangle U, with shape (free, free), for which U'U is the free part of H + P.

        It is the QR factor of R with a square root of P as further rows.
        """
        penalty_root = np.zeros((len(free), len(free)))
        if penalty.quadratic.nnz:
            values, vectors = np.linalg.eigh(penalty.quadratic.toarray())
            penalty_root = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T
        return Triangle.of(np.vstack([self.r, penalty_root])[:, free]).r

    def factor(self, penalty: Penalty, frozen: Array) -> Cholesky:
        """Return the factor of H + P, without the frozen parameters. A singular one is damped as a matrix."""
        upper = self.penalised(penalty, ~frozen)
        scale = np.linalg.norm(upper, axis=0)
        if not (np.abs(np.diag(upper)) > ROUNDING * scale).all():
            return Gram(self.fixed).factor(penalty, frozen)
        return Cholesky(upper / scale, scale, ~frozen, is_from_qr=True)


@dataclass(frozen=True)
class MixedCurvature:
    """The curvature of a model with groupings: its diagonal blocks, and the coupling between them."""

    layout: ParameterLayout
    fixed: Array
    blocks: tuple[Array, ...]  # by grouping, each level's own block: (levels, effects, effects)
    coupling: Coupling
    pair_keys: tuple[Array, ...]  # the pairs of levels, as `GroupLeverages` has them; none if they are many

    @classmethod
    def of(cls, layout: ParameterLayout, fixed: Array, sums: Sums, name: str) -> "MixedCurvature":
        """Assemble the curvature of that name. Its parts leave the sums, since they may be gigabytes."""
        groupings = range(len(layout.groups))
        blocks, borders = zip(*(_take_grouping(layout, g, sums, name) for g in groupings), strict=True)
        sizes = [levels * effects for levels, effects in layout.groups]
        lead = int(np.argmax(sizes))
        rest = [g for g in groupings if g != lead]

        pairs = Pairs(sums.pop((name, "pairs")), layout.groups) if rest else None
        graphs = LevelGraphs(pairs, lead, layout.sloped) if pairs else None
        between: dict[tuple[int, int], Any] = {}
        pair_keys: tuple[Array, ...] = ()
        crossing = borders[lead]
        if pairs and pairs.are_within(cells_worth_gathering(sizes)):
            gathered = pairs.gathered()
            pairs = None
            between, pair_keys = _take_between(layout, gathered)
            parts = [crossing, *(between[lead, g] for g in rest)]
            crossing = sparse.hstack([sparse.csr_array(part) for part in parts], format="csr")

        others = dense_if_cheap(_rest_by_rest(len(fixed), {g: borders[g] for g in rest}, between))
        lead_start = layout.effects_span(lead).start
        coupling = Coupling(lead, lead_start, dense_if_cheap(crossing), others, pairs, graphs)
        are_few = sum(block.nnz for block in between.values()) <= 2 * MOST_EXACT_CELLS  # each is there twice
        return cls(layout, fixed, blocks, coupling, pair_keys if are_few else ())

    def times(self, vector: Array) -> Array:
        """Return H vector, with shape (parameters,)."""
        return np.asarray(self._diagonal_times(vector) + self.coupling.times(vector))

    def along(self, step: Array) -> float:
        """Return step' H step."""
        return float(step @ self._diagonal_times(step) + self.coupling.along(step))

    def _diagonal_times(self, vector: Array) -> Array:
        """Return the product with only the fixed parameters' block of H, and each level's own."""
        sizes = [len(self.fixed), *(blocks[:, 0].size for blocks in self.blocks)]
        fixed, *effects = np.split(vector, np.cumsum(sizes)[:-1])
        return np.concatenate([self.fixed @ fixed, *map(blocks_times, self.blocks, effects)])

    def factor(self, penalty: Penalty, frozen: Array) -> MixedFactor:
        """Return the factor of H + P, without the fixed parameters that are frozen.

        Random effects that have no penalty yet are held where they are.
        """
        family, n_absorbed = self.layout.family, len(self.layout.absorbed)
        roots = penalty.roots or tuple(map(holding_root, self.random_blocks))
        random = [
            congruent(blocks, root) + np.eye(len(root))
            for blocks, root in zip(self.random_blocks, roots, strict=True)
        ]
        is_mended = any((blocks <= 0).any() for blocks in self.blocks[:n_absorbed])
        if not family.is_canonical:  # only then can a row's observed weight be negative
            is_mended |= sum(map(_make_positive, random)) > 0
        absorbed = [
            absorbed_blocks(
                self.blocks[g], is_lead=g == self.coupling.lead, has_base=not family.has_intercept
            )
            for g in self.layout.absorbed
        ]
        kind: type[MixedFactor] = RandomEffectsFactor
        if absorbed:
            kind = AbsorbedAndRandomFactor if random else AbsorbedFactor
        fixed = penalty.added_to(self.fixed)
        all_roots = (*[np.eye(1)] * n_absorbed, *roots)
        return kind(self.coupling, fixed, (*absorbed, *random), frozen, all_roots, is_mended, n_absorbed)

    @property
    def random_blocks(self) -> tuple[Array, ...]:
        """Return the `blocks` of the random groupings."""
        return self.blocks[len(self.layout.absorbed) :]


def _make_positive(blocks: Array) -> int:
    """Raise the diagonal of each block that is not positive definite, in place, and return how many were.

    `blocks` has the shape (levels, q, q). A raised block has the least eigenvalue 1, as the prior alone has.
    """
    size = blocks.shape[1]
    least = blocks[:, 0, 0] if size == 1 else np.linalg.eigvalsh(blocks)[:, 0]
    is_raised = least <= 0
    blocks[is_raised] += (1 - least[is_raised])[:, None, None] * np.eye(size)
    return int(is_raised.sum())


@dataclass(frozen=True)
class Whitened:
    """A curvature that was summed in whitened columns, since the model's own nearly cancel."""

    fixed: Array  # in the model's own columns, and so good only for the sizes of its entries
    whitening: Whitening
    inner: Gram | MixedCurvature  # in the whitened columns

    def along(self, step: Array) -> float:
        """Return step' H step, for a step in the model's own parameters."""
        return self.inner.along(self.whitening.from_model(step))

    def times(self, step: Array) -> Array:
        """Return H step, in the model's own parameters."""
        return self.whitening.gradient_to_model(self.inner.times(self.whitening.from_model(step)))

    def inner_penalty(self, penalty: Penalty) -> Penalty:
        """Return the penalty in the whitened parameters, where its matrix is T'PT."""
        return penalty.in_columns(self.whitening.triangle)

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


Curvature = Gram | Root | MixedCurvature | Whitened


def take_curvature(
    layout: ParameterLayout, sums: Sums, name: str, whitening: Whitening | None = None
) -> Gram | MixedCurvature | Whitened:
    """Return the curvature of that name. Its parts leave the sums, since they may be gigabytes."""
    if not whitening:
        return _take_summed(layout, sums, name)
    inner = _take_summed(whitened_layout(layout), sums, whitened_name(name))
    return Whitened(take_information(layout, sums, name), whitening, inner)


def _take_summed(layout: ParameterLayout, sums: Sums, name: str) -> Gram | MixedCurvature:
    """Return the curvature of that name, in the columns that it was summed in."""
    fixed = take_information(layout, sums, name)
    return MixedCurvature.of(layout, fixed, sums, name) if layout.groups else Gram(fixed)


def _take_grouping(layout: ParameterLayout, g: int, sums: Sums, name: str) -> tuple[Array, Any]:
    """Return grouping g's diagonal blocks, with shape (levels, q, q), and its border.

    The *border* is the part of H between its effects and the fixed parameters, with shape (levels·q, fixed).
    It is sparse if the design has factors.
    """
    levels, q = layout.groups[g]
    table = sums.pop((name, "level", g))  # for each effect: its level's block, and then its dense border
    border = np.asfortranarray(table[:, :, q:].reshape(levels * q, table.shape[2] - q))
    if (name, "factor", g) in sums:
        n_ancillary, width = layout.family.n_parameters, layout.scaling.width
        dense_columns = np.concatenate([np.arange(n_ancillary), n_ancillary + layout.scaling.dense_at])
        identity = sparse.eye_array(layout.n_fixed, format="csr")  # its rows put columns in their places
        factors = _block_matrix(sums.pop((name, "factor", g)), (levels, q), (width + 1, 1))
        of_dense = sparse.csr_array(border) @ identity[dense_columns]
        border = (of_dense + factors[:, :width] @ identity[n_ancillary:]).tocsr()
    return table[:, :, :q].copy(), border


def _take_between(
    layout: ParameterLayout, gathered: Sums
) -> tuple[dict[tuple[int, int], Any], tuple[Array, ...]]:
    """Return the sparse part of H between each two groupings, and the keys of their pairs of levels."""
    between = {}
    pair_keys = []
    for g, h in combinations(range(len(layout.groups)), 2):
        pair_keys.append(gathered[g, h].compact()[0])
        between[g, h] = _block_matrix(gathered.pop((g, h)), layout.groups[g], layout.groups[h])
        between[h, g] = between[g, h].T
    return between, tuple(pair_keys)


def _rest_by_rest(n_fixed: int, borders: dict[int, Any], between: dict[tuple[int, int], Any]) -> Any:
    """Return the sparse matrix `Coupling.others`, from the border of each grouping but the lead."""
    borders = {g: sparse.csr_array(border) for g, border in borders.items()}
    grid = [[sparse.csr_array((n_fixed, n_fixed)), *(border.T for border in borders.values())]]
    for g, border in borders.items():
        grid.append([border, *(between.get((g, h)) for h in borders)])
    return sparse.block_array(grid, format="csr")


def _block_matrix(sums: Keyed, rows: tuple[int, int], columns: tuple[int, int]) -> Any:
    """Return a sparse matrix of blocks, each of which has the key: its row × count of columns + its column.

    `rows` and `columns` each give the count of blocks along that side, and their size.
    """
    (n_rows, height), (n_columns, width) = rows, columns
    keys, values = sums.compact()
    index_type = np.int32 if values.size < 2**31 else np.int64
    row_starts = np.searchsorted(keys, np.arange(n_rows + 1) * n_columns).astype(index_type)
    block_columns = (keys % n_columns).astype(index_type)
    parts = (values.reshape(-1, height, width), block_columns, row_starts)
    return sparse.bsr_array(parts, shape=(n_rows * height, n_columns * width)).tocsr()
