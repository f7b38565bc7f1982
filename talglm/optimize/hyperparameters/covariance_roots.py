"""Parameters of the random effects' covariances in which an optimum on the boundary is a smooth one.

They are the entries of the symmetric square root R of K Γ K', where Γ and a mode's whitening K are those of
`marginal_likelihood.py`. Each is scaled so that its standard error is about 1. There are m of them.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from talglm._types import Array
from talglm.optimize.hyperparameters.marginal_likelihood import Mode, square_root

_STEP = 1e-3  # of a finite difference, in standard errors
_ITERATIVE_STEP = 5e-2  # longer, to rise above the noise that conjugate gradients leave
_FLAT = 1e-3  # a curvature this far below an average one is the differences' own error


@dataclass(frozen=True)
class CovarianceRoots:
    """The parameters about one mode, for finite differences."""

    mode: Mode

    @property
    def step(self) -> float:
        """Return how far `neighbours` moves a parameter."""
        return _STEP if self.mode.factor.is_direct else _ITERATIVE_STEP

    @cached_property
    def root(self) -> Array:
        """Return R at the mode, with shape (q, q)."""
        return square_root(self.mode.whitening @ self.mode.covariance @ self.mode.whitening.T)

    @cached_property
    def _directions(self) -> Array:
        """Return the change of R for a unit of each parameter, with shape (m, q, q)."""
        units = self.mode.marginal.units
        rows, columns = np.nonzero(np.triu(units.mask))
        directions = np.zeros((len(rows), *units.mask.shape))
        for direction, i, j in zip(directions, rows, columns, strict=True):
            direction[i, j] = direction[j, i] = 1 / np.sqrt(units.levels[i])
        return directions

    def _unwhitened(self, matrices: Array) -> Array:
        """Return K⁻¹ A K⁻ᵀ, for one matrix A or a stack of them."""
        inverse = np.linalg.inv(self.mode.whitening)
        return np.asarray(inverse @ matrices @ inverse.T * self.mode.marginal.units.mask)

    def changes(self, root: Array) -> Array:
        """Return the derivative of Γ in each parameter at that R, with shape (m, q, q)."""
        return self._unwhitened(self._directions @ root + root @ self._directions)

    def neighbours(self) -> Iterator[tuple[Array, Mode]]:
        """Yield R and the mode after one `step` in each parameter."""
        for direction in self._directions:
            moved = self.root + self.step * direction
            yield moved, self.mode.marginal.at(self._unwhitened(moved @ moved))


def standard_errors(curvature: Array) -> Array:
    """Return columns A with A A' the parameters' covariance, from the criterion's curvature in them: (m, m).

    The criterion is minus twice the log-likelihood, so a variance is 2 / curvature. A direction in which it
    is flat has no column.
    """
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    kept = values > _FLAT
    return np.asarray(vectors[:, kept] * np.sqrt(2 / values[kept]))
