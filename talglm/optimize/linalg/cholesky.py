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
    """U with U'U = A + d I, for the first damping d that allows it. A is the free part over scale scale'."""
    for damping in dampings:
        scaled = matrix.copy() if free.all() else matrix[np.ix_(free, free)]
        scaled /= scale
        scaled /= scale[:, None]
        scaled.flat[:: len(scaled) + 1] += damping
        upper, failed = lapack.dpotrf(scaled.T, overwrite_a=True)
        if not failed and np.diag(upper).min(initial=1.0) > least_pivot:
            return upper, float(damping)
        del scaled, upper
    raise FitError("The curvature is not finite. Look for extreme values among the predictors and offsets.")


def mirrored(matrix: Array) -> Array:
    """Copies the lower triangle to the upper one, in place."""
    for j in range(len(matrix)):
        matrix[j, j + 1 :] = matrix[j + 1 :, j]
    return matrix


@dataclass(frozen=True)
class Cholesky:
    upper: Array  # of the matrix scaled to a unit diagonal, so that units never matter
    scale: Array
    free: Array
    is_damped: bool = False
    is_from_qr: bool = False

    @classmethod
    def of(cls, matrix: Array, frozen: Array | bool = False) -> "Cholesky":
        """Where the matrix is not positive definite, it is damped until it is (Levenberg–Marquardt)."""
        free = np.ones(len(matrix), bool) ^ frozen
        scale = np.sqrt(np.abs(np.diag(matrix)[free]))
        scale[scale == 0] = 1.0
        upper, damping = damped_cholesky(matrix, free, scale, _DAMPINGS, _LEAST_PIVOT)
        return cls(upper, scale, free, damping > 0)

    @property
    def rounding(self) -> float:
        """About the relative error of a solve: rounding times the condition number, whose root QR takes."""
        return float(ROUNDING / np.abs(np.diag(self.upper)).min(initial=1.0) ** (1 if self.is_from_qr else 2))

    def solve(self, vector: Array) -> Array:
        """Also for a matrix with one vector in each column. Frozen parameters get zero."""
        solution = np.zeros_like(vector)
        if self.free.any():
            scaled = cho_solve((self.upper, False), (vector[self.free].T / self.scale).T, check_finite=False)
            solution[self.free] = (scaled.T / self.scale).T
        return solution

    @cached_property
    def inverse(self) -> Array:
        inverse = mirrored(lapack.dpotri(self.upper)[0].T) if self.free.any() else np.zeros((0, 0))
        inverse /= self.scale
        inverse /= self.scale[:, None]
        if self.free.all():
            return inverse
        whole = np.zeros((len(self.free),) * 2)
        whole[np.ix_(self.free, self.free)] = inverse
        return whole

    @property
    def inverse_root(self) -> Array:
        """Return a T with T T' = `inverse`. It has a column for each free parameter, and is triangular."""
        root = np.zeros((len(self.free), len(self.upper)))
        root[self.free] = solve_triangular(self.upper, np.eye(len(self.upper))) / self.scale[:, None]
        return root

    @property
    def log_determinant(self) -> float:
        return float(2 * np.log(np.abs(np.diag(self.upper)) * self.scale).sum())
