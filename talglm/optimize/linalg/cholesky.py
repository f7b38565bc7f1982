"""The Cholesky factorisation, which steps and standard errors come from.

A matrix here may take most of a gigabyte, so each step makes one copy of it at most.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve, lapack, solve_triangular

from talglm._types import Array
from talglm.errors import FitError

_DAMPINGS = (0.0, *10.0 ** np.arange(-12, -1, 2), *4.0 ** np.arange(-2, 30))  # finer once they alter the step
_LEAST_PIVOT = 1e-7  # of a unit diagonal: its square is the matrix's own rounding error
ROUNDING = 1e-15  # a few times float64's


def damped_cholesky(
    matrix: Array, free: Array, scale: Array, dampings: Iterable[float], least_pivot: float = 0.0
) -> tuple[Array, float]:
    """Return the upper triangle U with U'U = A + d I, and the first damping d for which there is one.

    A[i, j] is matrix[i, j] / (scale[i] scale[j]), over the rows and columns that the mask `free` selects.
    Every diagonal entry of U must exceed `least_pivot`.
    """
    for damping in dampings:
        scaled = matrix.copy() if free.all() else matrix[np.ix_(free, free)]
        scaled /= scale
        scaled /= scale[:, None]
        scaled.flat[:: len(scaled) + 1] += damping
        upper, failed = lapack.dpotrf(scaled.T, overwrite_a=True)
        if not failed and np.diag(upper).min(initial=1.0) > least_pivot:
            return upper, float(damping)
        del scaled, upper  # before the next copy is made
    raise FitError("The curvature is not finite. Look for extreme values among the predictors and offsets.")


def mirrored(matrix: Array) -> Array:
    """Copy a square matrix's lower triangle to its upper one, in place, and return the matrix."""
    for j in range(len(matrix)):
        matrix[j, j + 1 :] = matrix[j + 1 :, j]
    return matrix


@dataclass(frozen=True)
class Cholesky:
    """A symmetric matrix H of shape (p, p), whose part for the free parameters is factored as D U'U D.

    The diagonal matrix D gives U'U a unit diagonal, so that units never matter.
    """

    upper: Array  # (free, free): U
    scale: Array  # (free,): the diagonal of D
    free: Array  # (p,): a mask. The other parameters are *frozen*: no solve moves them
    is_damped: bool = False  # H was not positive definite, and its diagonal has been raised
    is_from_qr: bool = False  # U came from the rows themselves, and so keeps twice the digits

    @classmethod
    def of(cls, matrix: Array, frozen: Array | bool = False) -> "Cholesky":
        """Factor a matrix. If it is not positive definite, damp it until it is (Levenberg–Marquardt)."""
        free = np.ones(len(matrix), bool) ^ frozen
        scale = np.sqrt(np.abs(np.diag(matrix)[free]))
        scale[scale == 0] = 1.0
        upper, damping = damped_cholesky(matrix, free, scale, _DAMPINGS, _LEAST_PIVOT)
        return cls(upper, scale, free, damping > 0)

    @property
    def rounding(self) -> float:
        """Return about a solve's relative error: rounding times the condition number, or its root by QR."""
        least_pivot = np.abs(np.diag(self.upper)).min(initial=1.0)
        power = 1 if self.is_from_qr else 2
        return float(ROUNDING / least_pivot**power)

    def solve(self, vector: Array) -> Array:
        """Return H⁻¹ vector, for shape (p,) or (p, k). Frozen parameters get zero."""
        solution = np.zeros_like(vector)
        if self.free.any():
            scaled = (vector[self.free].T / self.scale).T
            solved = cho_solve((self.upper, False), scaled, check_finite=False)
            solution[self.free] = (solved.T / self.scale).T
        return solution

    @cached_property
    def inverse(self) -> Array:
        """Return H⁻¹, with shape (p, p). Frozen parameters have rows and columns of zeros."""
        inverse = mirrored(lapack.dpotri(self.upper)[0].T) if self.free.any() else np.zeros((0, 0))
        inverse /= self.scale
        inverse /= self.scale[:, None]
        if self.free.all():
            return inverse
        padded = np.zeros((len(self.free),) * 2)
        padded[np.ix_(self.free, self.free)] = inverse
        return padded

    @property
    def inverse_root(self) -> Array:
        """Return T = D⁻¹U⁻¹, with shape (p, free). It is upper triangular, and T T' = `inverse`."""
        root = np.zeros((len(self.free), len(self.upper)))
        root[self.free] = solve_triangular(self.upper, np.eye(len(self.upper))) / self.scale[:, None]
        return root

    @property
    def log_determinant(self) -> float:
        """Return log|H|, over the free parameters."""
        return float(2 * np.log(np.abs(np.diag(self.upper)) * self.scale).sum())
