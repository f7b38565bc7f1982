"""The test that a smooth is zero, after Wood (2013, Biometrika 100)."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from talglm._types import Array
from talglm.optimize.hyperparameters.smooth_degrees import SmoothFit

_ROUNDING = 1e-14  # of the largest variance


@dataclass(frozen=True)
class SmoothTest:
    """One smooth's row in a model's summary, as mgcv reports it."""

    edf: float  # effective degrees of freedom
    ref_df: float  # the rank that the test uses
    statistic: float  # chi-squared; or F, where the dispersion is estimated
    p: float

    @classmethod
    def of(
        cls, fit: SmoothFit, coefficients: Array, covariance: Array, df_resid: float | None
    ) -> "SmoothTest":
        """Return Wald's test on the `ref_df` directions in which the curve varies most.

        The penalty holds the other directions. The last one counts in part, so that the statistic is Σ wᵢ χ²₁
        under the hypothesis. That is referred to the chi-squared with the same mean and variance; or, given
        `df_resid`, to an F. `coefficients` and `covariance` are the smooth's own: (k,) and (k, k).
        """
        untestable = cls(fit.degrees, fit.rank, np.nan, np.nan)
        if fit.rank == 0 or not np.isfinite(covariance).all():
            return untestable
        values, vectors = np.linalg.eigh(fit.information)
        root = (
            np.sqrt(np.maximum(values, 0.0))[:, None] * vectors.T
        )  # |root b| is the curve's length on the rows
        variances, directions = np.linalg.eigh(root @ covariance @ root.T)  # the largest comes last
        weights = np.clip(max(fit.rank, 1.0) - np.arange(len(variances))[::-1], 0, 1)
        is_used = (weights > 0) & (variances > _ROUNDING * variances[-1])
        if not is_used.any():
            return untestable
        weights = weights[is_used]
        squares = (root @ coefficients @ directions[:, is_used]) ** 2 / variances[is_used]
        mean = float(weights @ squares / weights.sum())
        df = weights.sum() ** 2 / (weights**2).sum()
        if df_resid is None:
            return cls(
                fit.degrees, fit.rank, float(mean * weights.sum()), float(special.chdtrc(df, df * mean))
            )
        return cls(fit.degrees, fit.rank, mean, float(special.fdtrc(df, df_resid, mean)))
