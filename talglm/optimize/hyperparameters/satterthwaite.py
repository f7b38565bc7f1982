"""How much the fixed effects' covariance V depends on variances that are only estimated.

Satterthwaite (1946) gives a contrast c the degrees of freedom 2 (c'Vc)² / Var(c'Vc). The variance comes
from the delta method and the criterion's observed curvature, as in lmerTest (Kuznetsova et al., 2017).
"""

import numpy as np

from talglm._types import Array
from talglm.optimize.hyperparameters.marginal_likelihood import Mode, square_root

# Of a finite difference, in standard errors. Conjugate gradients leave more noise for it to rise above.
_STEP, _ITERATIVE_STEP = 1e-3, 5e-2
_FLAT = 1e-3  # a curvature this far below an average one is the differences' own error


def sensitivities(mode: Mode) -> Array:
    """The change of V over one standard error of each of some uncorrelated parameters of Γ.

    The parameters are those of a square root of Γ. In those, an optimum on the boundary is a smooth one.
    """
    units, back = mode.marginal.units, np.linalg.inv(mode.whitening)
    root = square_root(mode.whitening @ mode.covariance @ mode.whitening.T)
    rows, columns = np.nonzero(np.triu(units.mask))
    unit, step = 1 / np.sqrt(units.levels[rows]), _STEP if mode.factor.is_direct else _ITERATIVE_STEP

    def gradient(at: Mode, root: Array) -> Array:
        """Γ = back root² back', so by the chain rule this is G root + root G."""
        turn = at.whitening @ back
        half = turn.T @ at.gradient @ turn @ root
        return np.asarray((half + half.T)[rows, columns] * np.where(rows == columns, 1, 2) * unit)

    curvature, slopes = [], []
    for i, j, size in zip(rows, columns, unit, strict=True):
        moved = root.copy()
        moved[i, j] = moved[j, i] = root[i, j] + step * size
        near = mode.marginal.at(back @ moved @ moved @ back.T * units.mask)
        curvature.append((gradient(near, moved) - gradient(mode, root)) / step)
        slopes.append((near.dispersion * near.factor.inverse - mode.dispersion * mode.factor.inverse) / step)
    values, vectors = np.linalg.eigh((np.array(curvature) + np.array(curvature).T) / 2)
    kept = values > _FLAT
    # The criterion is minus twice the log-likelihood, so a parameter's variance is 2 / curvature.
    return np.tensordot((vectors[:, kept] * np.sqrt(2 / values[kept])).T, slopes, 1)
