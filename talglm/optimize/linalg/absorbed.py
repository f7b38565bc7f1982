"""Solves with the curvature of a model with absorbed effects, which are random effects without a penalty.

By Frisch, Waugh and Lovell's theorem, the slopes' information is that of the columns once the groupings have
been projected out of them: the *within* matrix. The rest of the notation is that of `schur.py`, with one
effect for each level and Λ = 1.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from talglm._types import TINY, Array
from talglm.optimize.linalg.cholesky import ROUNDING, Cholesky
from talglm.optimize.linalg.conjugate import Product
from talglm.optimize.linalg.preconditioners import Preconditioner
from talglm.optimize.linalg.schur import WITHIN_ACCURACY, MixedFactor

# Groupings overlap, at least in their constant, so their equations are singular. This share of each level's
# own curvature mends that. It is above the rounding of the sums, and it changes steps but not the optimum.
_RIDGE = 1e-11
_PINNED = 1e14  # times its own curvature, for a level that is not to move
_LEAST_CURVATURE = 1e-3  # of the mean, for a level whose observed curvature is not positive


def absorbed_blocks(curvatures: Array, *, is_lead: bool, has_base: bool) -> Array:
    """Return an absorbed grouping's blocks of M, from its levels' curvatures. Both are (levels, 1, 1).

    With `has_base`, the fixed parameters have the constant, and the first level stays put.
    """
    substitutes = _LEAST_CURVATURE * abs(curvatures).mean() - curvatures + TINY
    positive = np.where(curvatures > 0, curvatures, substitutes)
    if not is_lead:
        positive *= 1 + _RIDGE
    if has_base:
        positive[0] *= _PINNED
    return positive


@dataclass(frozen=True)
class AbsorbedFactor(MixedFactor):
    """The factor of a model with absorbed effects."""

    @property
    def is_damped(self) -> bool:
        """Return whether the matrix had to be changed to make it positive definite."""
        return self.has_mended_levels or self._cholesky.is_damped

    @cached_property
    def squared_lengths(self) -> Array:
        """Return for each column a squared length whose rounding is as large as the errors of `within`.

        Those come from the column's own sums, from the ridge on the effects that undo it, and from iteration.
        """
        by_iteration = 1.0 if self.is_direct else WITHIN_ACCURACY**2 / ROUNDING
        squares = np.abs(np.diag(self.fixed)) * by_iteration
        for g, span in self._spans.items():
            if g < self.n_absorbed:
                squares += _RIDGE / ROUNDING * (self.blocks[g].ravel() @ self._residuals[span] ** 2)
        return np.asarray(squares)

    @cached_property
    def inverse(self) -> Array:
        """Return the inverse of `within`, with zeros for the frozen parameters."""
        return Cholesky.of(self.within, self.frozen).inverse

    @property
    def inverse_root(self) -> Array:
        """Return an L with L L' = `inverse`, with shape (fixed, free)."""
        return Cholesky.of(self.within, self.frozen).inverse_root

    def with_effects(self, changes: Array) -> Array:
        """Return changes of the fixed parameters, with those of the effects that best undo them.

        `changes` has shape (fixed, k), and the result (parameters, k).
        """
        rest = self._residuals @ changes
        return self.coupling.together(-self._rest_to_lead(rest), rest)

    def _preconditioned(self, preconditioner: Preconditioner, cholesky: Cholesky) -> Product:
        """Return the plain solve. The lead undoes a change that all levels share, so none is sought."""
        return partial(preconditioner.solve, of_fixed=cholesky)
