"""Solves with the curvature of a model with absorbed effects, which are random effects without a penalty.

By Frisch, Waugh and Lovell's theorem, the slopes' information is that of the columns once the groupings have
been projected out of them: the *within* matrix.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.sparse.linalg import splu

from talglm._types import TINY, Array
from talglm.optimize.linalg.cholesky import ROUNDING, Cholesky
from talglm.optimize.linalg.coupling import Coupling
from talglm.optimize.linalg.schur import AT_ONCE, MixedFactor

# Groupings overlap, at least in their constant, so their equations are singular. This share of each level's
# own curvature mends that. It is above the rounding of the sums, and it changes steps but not the optimum.
_RIDGE = 1e-11
_PINNED = 1e14  # times its own curvature, for a level that is not to move
_LEAST_CURVATURE = 1e-3  # of the mean, for a level whose observed curvature is not positive
_PRODUCTS_PER_LEVEL, _FEW_PRODUCTS = 16, 1e7  # that may be spent on a preconditioner
_WITHIN_ACCURACY = 1e-7  # the within matrix's error is its square


@dataclass(frozen=True)
class AbsorbedFactor(MixedFactor):
    has_mended_levels: bool = False

    @classmethod
    def of(
        cls, coupling: Coupling, fixed: Array, blocks: tuple[Array, ...], frozen: Array, has_bases: bool
    ) -> "AbsorbedFactor":
        """With `has_bases`, the fixed parameters have the constant, and each grouping's first level stays."""
        mended = [np.where(own > 0, own, _LEAST_CURVATURE * abs(own).mean() - own + TINY) for own in blocks]
        for g, own in enumerate(mended):
            own *= 1 + _RIDGE * (g != coupling.lead)
            own[0] *= _PINNED if has_bases else 1.0
        is_mended = any((own <= 0).any() for own in blocks)
        return cls(coupling, fixed, tuple(mended), frozen, (np.eye(1),) * len(blocks), is_mended)

    @property
    def is_damped(self) -> bool:
        return self.has_mended_levels or self._cholesky.is_damped

    @cached_property
    def _trees(self) -> dict[int, Any]:
        """For each grouping, a factor of its own part of the Schur complement, thinned to a spanning tree.

        That part is the Laplacian of a graph, whose levels are joined by the lead's levels that they share.
        The tree of its strongest edges factors without fill. On a chain of levels, which is the worst case
        for the diagonal alone, it is exact (Vaidya's preconditioner, with the whole diagonal kept).
        """
        trees, crossing = {}, self.coupling.crossing
        for g, span in self._spans.items() if not self.coupling.pairs else ():
            shared = sparse.csr_array(crossing[:, span])
            most = max(_PRODUCTS_PER_LEVEL * sum(shared.shape), _FEW_PRODUCTS)
            if (np.diff(shared.indptr).astype(float) ** 2).sum() > most or (shared.data < 0).any():
                continue  # so many edges leave it well connected
            through = shared.T @ shared.multiply(self.block_inverses[self.coupling.lead][:, 0]).tocsr()
            tree = minimum_spanning_tree(-sparse.triu(through, 1, "csr"))
            own = self.blocks[g].ravel()
            diagonal = np.maximum(own - through.diagonal(), _RIDGE * own - (tree + tree.T).sum(axis=1))
            matrix = (tree + tree.T + sparse.diags_array(diagonal)).tocsc()
            trees[g] = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        return trees

    def _of_grouping(self, g: int, vectors: Array) -> Array:
        return self._trees[g].solve(vectors) if g in self._trees else super()._of_grouping(g, vectors)

    def _preconditioner(self, cholesky: Cholesky) -> Callable[[Array], Array]:
        """A change that all levels share is undone by the lead, and need not be solved for."""
        return partial(self._by_blocks, cholesky=cholesky)

    def _in_turns(self, columns: Array) -> list[Array]:
        return np.split(columns, range(AT_ONCE, columns.shape[1], AT_ONCE), axis=1)

    @cached_property
    def _residuals(self) -> Array:
        """Among the rest, for each fixed parameter: a unit step in it, and the effects that best undo it."""
        units = np.eye(self.coupling.n_rest, len(self.fixed))
        for some in self._in_turns(units) if self._spans and units.size else ():
            some -= self._rest_solver(self._cholesky_of_effects, _WITHIN_ACCURACY)(self._schur_times(some))
        return units

    @cached_property
    def within(self) -> Array:
        """With the penalty added."""
        if not (self._spans and len(self.fixed)):
            return self._schur[: len(self.fixed), : len(self.fixed)]
        within = np.hstack(
            [self._residuals.T @ self._schur_times(v) for v in self._in_turns(self._residuals)]
        )
        return np.asarray((within + within.T) / 2)

    @cached_property
    def squared_lengths(self) -> Array:
        """Return for each column a squared length whose rounding is as large as the errors of `within`.

        Those come from the column's own sums, from the ridge on the effects that undo it, and from iteration.
        """
        squares = np.abs(np.diag(self.fixed)) * (1.0 if self.is_direct else _WITHIN_ACCURACY**2 / ROUNDING)
        for g, span in self._spans.items():
            squares += _RIDGE / ROUNDING * (self.blocks[g].ravel() @ self._residuals[span] ** 2)
        return np.asarray(squares)

    @cached_property
    def inverse(self) -> Array:
        return Cholesky.of(self.within, self.frozen).inverse

    @property
    def inverse_root(self) -> Array:
        """Return a T with T T' = `inverse`, with shape (fixed, free)."""
        return Cholesky.of(self.within, self.frozen).inverse_root

    def with_effects(self, changes: Array) -> Array:
        """Columns of changes of the fixed parameters, with those of the effects that best undo them."""
        rest = self._residuals @ changes
        return self.coupling.together(-self._lead_by(rest), rest)
