"""The loss's curvature, and the factorisation that steps and errors come from."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from talglm._types import Array
from talglm.errors import FitError
from talglm.kernels.sums import Triangle
from talglm.solvers.penalties import Prior


class Factor(Protocol):
    """Of the penalised curvature, over the parameters that are not held."""

    @property
    def is_damped(self) -> bool: ...

    @property
    def rounding(self) -> float:
        """About the relative error of a solve."""

    def solve(self, vector: Array) -> Array: ...

    @property
    def inverse(self) -> Array:
        """The inverse's block for the fixed parameters."""


class Curvature(Protocol):
    @property
    def fixed(self) -> Array:
        """The block for the fixed parameters, as a matrix."""

    def along(self, step: Array) -> float:
        """step' H step."""

    def factor(self, prior: Prior, held: Array) -> Factor: ...


@dataclass(frozen=True)
class Cholesky:
    upper: Array  # of the matrix scaled to a unit diagonal, so that units never matter
    scale: Array
    free: Array
    is_damped: bool = False
    is_from_qr: bool = False

    @classmethod
    def of(cls, matrix: Array, held: Array) -> "Cholesky":
        """Where the matrix is not positive definite, it is damped until it is (Levenberg–Marquardt)."""
        free = ~held
        matrix = matrix[np.ix_(free, free)] if held.any() else matrix
        scale = np.sqrt(np.abs(np.diag(matrix)))
        scale[scale == 0] = 1.0
        for damping in (0.0, *10.0 ** np.arange(-12, -1, 2), *4.0 ** np.arange(-2, 30)):
            scaled = matrix / scale / scale[:, None]
            scaled.flat[:: len(scaled) + 1] += damping
            upper, failed = lapack.dpotrf(scaled.T, overwrite_a=True)
            if not failed and np.diag(upper).min(initial=1.0) > 1e-7:
                return cls(upper, scale, free, damping > 0)
        raise FitError(
            "The curvature is not finite. Look for extreme values among the predictors and offsets."
        )

    @property
    def rounding(self) -> float:
        return float(1e-15 / np.abs(np.diag(self.upper)).min(initial=1.0) ** (1 if self.is_from_qr else 2))

    def solve(self, vector: Array) -> Array:
        """Also for a matrix with one vector in each column."""
        solution = np.zeros_like(vector)
        if self.free.any():
            scaled = scipy.linalg.cho_solve(
                (self.upper, False), (vector[self.free].T / self.scale).T, check_finite=False
            )
            solution[self.free] = (scaled.T / self.scale).T
        return solution

    @cached_property
    def inverse(self) -> Array:
        inverse = np.zeros((len(self.free), len(self.free)))
        if self.free.any():
            upper = np.triu(lapack.dpotri(self.upper)[0])
            inverse[np.ix_(self.free, self.free)] = (
                (upper + np.triu(upper, 1).T) / self.scale / self.scale[:, None]
            )
        return inverse

    @property
    def log_determinant(self) -> float:
        return float(2 * np.log(np.abs(np.diag(self.upper)) * self.scale).sum())


@dataclass(frozen=True)
class Gram:
    fixed: Array

    def along(self, step: Array) -> float:
        return float(step @ self.fixed @ step)

    def factor(self, prior: Prior, held: Array) -> Cholesky:
        return Cholesky.of(prior.added_to(self.fixed), held)


@dataclass(frozen=True)
class Root:
    """A curvature known by its square root, from the tall-skinny QR."""

    r: Array

    @cached_property
    def fixed(self) -> Array:
        return self.r.T @ self.r

    def along(self, step: Array) -> float:
        return float(((self.r @ step) ** 2).sum())

    def penalised(self, prior: Prior, free: Array) -> Array:
        """The square triangle for some columns."""
        rows = [self.r, np.zeros((len(free), len(free)))]
        if prior.quadratic.nnz:
            values, vectors = np.linalg.eigh(prior.quadratic.toarray())
            rows[1] = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T
        return Triangle.of(np.vstack(rows)[:, free]).r

    def factor(self, prior: Prior, held: Array) -> Cholesky:
        upper = self.penalised(prior, ~held)
        scale = np.linalg.norm(upper, axis=0)
        if not (np.abs(np.diag(upper)) > 1e-15 * scale).all():
            return Gram(self.fixed).factor(prior, held)
        return Cholesky(upper / scale, scale, ~held, is_from_qr=True)
