"""How much the fixed effects' covariance V depends on variances that are only estimated.

Satterthwaite (1946) gives a contrast c the degrees of freedom 2 (c'Vc)² / Var(c'Vc). The variance comes
from the delta method and the criterion's observed curvature, as in lmerTest (Kuznetsova et al., 2017).
"""

import numpy as np

from talglm._types import Array
from talglm.optimize.hyperparameters.covariance_roots import CovarianceRoots, standard_errors
from talglm.optimize.hyperparameters.marginal_likelihood import Mode


def sensitivities(mode: Mode) -> Array:
    """Return the change of V over one standard error of each of m uncorrelated parameters of Γ.

    The result has shape (m, fixed, fixed), so that Var(c'Vc) is the sum of (c' change c)² over the changes.
    Derivatives are finite differences.
    """
    roots = CovarianceRoots(mode)

    def gradient(root: Array, at: Mode) -> Array:
        """Return the criterion's gradient in the parameters."""
        return np.tensordot(roots.changes(root), at.whitening.T @ at.gradient @ at.whitening)

    curvature, slopes = [], []
    for moved, near in roots.neighbours():
        curvature.append(gradient(moved, near) - gradient(roots.root, mode))
        slopes.append(near.dispersion * near.factor.inverse - mode.dispersion * mode.factor.inverse)
    errors = standard_errors(np.array(curvature) / roots.step)
    return np.tensordot(errors.T, np.array(slopes) / roots.step, 1)
