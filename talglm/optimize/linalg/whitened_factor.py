"""Solves with a curvature that was summed in whitened columns, in terms of the model's own parameters.

With D the matrix of `Whitening.to_model`, the pass has summed D'HD. So H⁻¹ = D (D'HD)⁻¹ D'.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from talglm._types import Array
from talglm.kernels.reducers.whitening import Whitening
from talglm.optimize.linalg.absorbed import AbsorbedFactor
from talglm.optimize.linalg.cholesky import ROUNDING, Cholesky
from talglm.optimize.linalg.random_effects import RandomEffectsFactor
from talglm.optimize.linalg.schur import MixedFactor


@dataclass(frozen=True)
class WhitenedFactor:
    """The factor of whitened columns, which takes and returns the model's own parameters."""

    inner: Cholesky | MixedFactor  # of D'(H + P)D
    whitening: Whitening
    cancellation: float  # the most by which a whitened column is shorter than the terms that it is the sum of

    @property
    def rounding(self) -> float:
        """Return about the relative error of a solve, which includes that of forming the new columns."""
        return max(self.inner.rounding, ROUNDING * self.cancellation)

    @property
    def is_damped(self) -> bool:
        """Return whether the matrix had to be changed to make it positive definite."""
        return self.inner.is_damped

    def solve(self, vector: Array) -> Array:
        """Return (H + P)⁻¹ vector, for a vector or a matrix with a row for each parameter."""
        return self.whitening.to_model(self.inner.solve(self.whitening.pulled_back(vector)))

    @cached_property
    def inverse(self) -> Array:
        """Return the fixed parameters' block of (H + P)⁻¹, with shape (fixed, fixed)."""
        return self.whitening.covariance_to_model(self.inner.inverse)

    @property
    def within(self) -> Array:
        """Return the fixed parameters' H + P with the effects eliminated. It loses what whitening gained."""
        assert isinstance(self.inner, MixedFactor)
        half = solve_triangular(self.whitening.triangle, self.inner.within, trans="T")
        return np.asarray(solve_triangular(self.whitening.triangle, half.T, trans="T"))

    @property
    def inverse_root(self) -> Array:
        """Return a T with T T' = `inverse`, with shape (fixed, free)."""
        return np.asarray(self.whitening.triangle @ self.inner.inverse_root)

    def log_determinant(self, restricted: bool) -> float:
        """Return log|M| of a mixed model, as it would be in the model's own columns."""
        assert isinstance(self.inner, RandomEffectsFactor)
        log_determinant = self.inner.log_determinant(restricted)
        if restricted:  # only then does M cover the fixed parameters
            log_determinant -= 2 * np.log(np.abs(np.diag(self.whitening.triangle)[~self.inner.frozen])).sum()
        return log_determinant

    def with_effects(self, changes: Array) -> Array:
        """Return changes of the fixed parameters, with the absorbed effects that best undo them.

        `changes` has shape (fixed, k), and the result (parameters, k).
        """
        assert isinstance(self.inner, AbsorbedFactor)
        whitened = solve_triangular(self.whitening.triangle, changes)
        with_effects = self.whitening.to_model(self.inner.with_effects(whitened))
        with_effects[: len(changes)] = changes  # to the bit
        return with_effects
