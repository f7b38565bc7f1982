"""Solves with the curvature of a model that has both absorbed groupings and random ones.

The absorbed effects count as fixed parameters, as dummies would. So REML's determinant covers them, and
Laplace's takes them as known. To take a grouping as known is to give it a variance of all but zero.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from talglm._types import TINY, Array
from talglm.optimize.linalg.absorbed import AbsorbedFactor
from talglm.optimize.linalg.random_effects import RandomEffectsFactor

_HOLDING = 1e-24  # a variance, over that with which a level's rows estimate its effect


def holding_root(blocks: Array) -> Array:
    """Return a Λ so small that no solve moves the effects, given the levels' curvatures: (levels, q, q)."""
    largest = np.abs(np.diagonal(blocks, axis1=1, axis2=2)).max(axis=0)
    return np.diag(np.sqrt(_HOLDING / np.where(largest > TINY, largest, 1.0)))


@dataclass(frozen=True)
class AbsorbedAndRandomFactor(AbsorbedFactor, RandomEffectsFactor):
    """The factor of such a model. A method's `restricted` means that M covers the absorbed effects too."""

    @cached_property
    def given_absorbed(self) -> RandomEffectsFactor:
        """Return the factor in which the absorbed effects are taken as known."""
        absorbed = self.blocks[: self.n_absorbed]
        blocks = (*map(np.ones_like, absorbed), *self.blocks[self.n_absorbed :])
        roots = (*map(holding_root, absorbed), *self.roots[self.n_absorbed :])
        return RandomEffectsFactor(self.coupling, self.fixed, blocks, self.frozen, roots)

    def log_determinant(self, restricted: bool) -> float:
        """Return log|M|. If it covers absorbed groupings that overlap, M is singular, and this is NaN."""
        if not restricted:
            return self.given_absorbed.log_determinant(restricted)
        return super().log_determinant(restricted) if self.n_absorbed == 1 else float("nan")

    def summed_variances(self, *, restricted: bool) -> list[Array]:
        """Return, for each random grouping, the sum of its levels' blocks of M⁻¹, with shape (q, q)."""
        if restricted:
            return super().summed_variances(restricted=True)[self.n_absorbed :]
        return self.given_absorbed.summed_variances(restricted=False)[self.n_absorbed :]

    def with_effects(self, changes: Array) -> Array:
        """Return changes of the fixed parameters, with those of the effects that best undo them."""
        return self.from_spherical(super().with_effects(changes))
