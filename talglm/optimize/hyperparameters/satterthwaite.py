"""How much the fixed effects' covariance V depends on variances that are only estimated.

Satterthwaite (1946) gives a contrast c the degrees of freedom 2 (c'Vc)² / Var(c'Vc). The variance comes
from the delta method and the criterion's observed curvature, as in lmerTest (Kuznetsova et al., 2017).
"""

import numpy as np

from talglm._types import Array
from talglm.optimize.hyperparameters.marginal_likelihood import Mode, square_root

_STEP = 1e-3  # of a finite difference, in standard errors
_ITERATIVE_STEP = 5e-2  # longer, to rise above the noise that conjugate gradients leave
_FLAT = 1e-3  # a curvature this far below an average one is the differences' own error


def sensitivities(mode: Mode) -> Array:
    """Return the change of V over one standard error of each of m uncorrelated parameters of Γ.

    The result has shape (m, fixed, fixed), so that Var(c'Vc) is the sum of (c' change c)² over the changes.
    The parameters come from the entries of the symmetric square root R of K Γ K', where K is the mode's
    `whitening`. In those, an optimum on the boundary is a smooth one. Derivatives are finite differences.
    """
    units = mode.marginal.units
    unwhitening = np.linalg.inv(mode.whitening)
    root = square_root(mode.whitening @ mode.covariance @ mode.whitening.T)
    rows, columns = np.nonzero(np.triu(units.mask))  # the entries of R that are parameters
    sizes = 1 / np.sqrt(units.levels[rows])  # about the standard error of each
    step = _STEP if mode.factor.is_direct else _ITERATIVE_STEP

    def gradient(at: Mode, root: Array) -> Array:
        """Return the criterion's gradient in those entries. With G that in R², it comes from GR + RG."""
        transform = at.whitening @ unwhitening
        half = transform.T @ at.gradient @ transform @ root
        repeats = np.where(rows == columns, 1, 2)  # an entry off the diagonal is in R twice
        return np.asarray((half + half.T)[rows, columns] * repeats * sizes)

    curvature, slopes = [], []
    for i, j, size in zip(rows, columns, sizes, strict=True):
        moved = root.copy()
        moved[i, j] = moved[j, i] = root[i, j] + step * size
        near = mode.marginal.at(unwhitening @ moved @ moved @ unwhitening.T * units.mask)
        curvature.append((gradient(near, moved) - gradient(mode, root)) / step)
        slopes.append((near.dispersion * near.factor.inverse - mode.dispersion * mode.factor.inverse) / step)
    values, vectors = np.linalg.eigh((np.array(curvature) + np.array(curvature).T) / 2)
    kept = values > _FLAT
    # The criterion is minus twice the log-likelihood, so a parameter's variance is 2 / curvature.
    return np.tensordot((vectors[:, kept] * np.sqrt(2 / values[kept])).T, slopes, 1)
