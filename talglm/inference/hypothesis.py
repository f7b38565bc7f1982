"""The result of a Wald, likelihood-ratio or score test."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from talglm._types import Array
from talglm.errors import SpecError

# Both are eigenvalues of a correlation matrix.
_ROUNDING = 1e-12
_CLEARLY_NEGATIVE = -1e-8


@dataclass(frozen=True)
class Result:
    """A chi-squared statistic, its degrees of freedom, and its p-value."""

    statistic: float
    df: int
    pvalue: float

    @classmethod
    def of(cls, statistic: float, df: int) -> "Result":
        """Return the result for a chi-squared statistic. One that rounding has made negative is zero."""
        statistic = max(float(statistic), 0.0)
        return cls(statistic, int(df), float(special.chdtrc(df, statistic)))


def _correlations(contrasts: Array, covariance: Array) -> tuple[Array, Array]:
    """Return the contrasts' covariance with its diagonal scaled to ±1 or 0, and the scale of each."""
    variance = contrasts @ covariance @ contrasts.T
    scale = np.sqrt(np.abs(np.diag(variance)))
    scale[scale == 0] = 1.0
    return variance / scale / scale[:, None], scale


def is_indefinite(contrasts: Array, covariance: Array) -> bool:
    """Return whether some combination of the contrasts has a negative variance, beyond rounding."""
    correlations, _ = _correlations(contrasts, covariance)
    return bool((np.linalg.eigvalsh(correlations) < _CLEARLY_NEGATIVE).any())


def whitened(contrasts: Array, covariance: Array) -> Array:
    """Return uncorrelated contrasts of unit variance that test the same, with shape (rank, coefficients).

    `contrasts` has a row for each, and rows that repeat others add none.
    """
    correlations, scale = _correlations(contrasts, covariance)
    values, vectors = np.linalg.eigh(correlations)
    kept = values > _ROUNDING * len(values)
    if not kept.any():
        raise SpecError(
            "There is nothing to test: the contrasts are zero, or all their coefficients are aliased."
        )
    return np.asarray((vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]).T @ contrasts)


def f_test(chi_squared: Result, degrees: Array) -> Result:
    """Return the same statistic with the p-value of an F test, which allows for estimated variances.

    `degrees` are those of each whitened contrast's t. The statistic over its df is referred to the F
    distribution that has its mean (Fai and Cornelius, 1996).
    """
    statistic, df = chi_squared.statistic, chi_squared.df
    if degrees.min() <= 2:  # then t² has no mean
        denominator = degrees.min()
    else:
        excess = (2 / (degrees - 2)).sum()  # of the statistic's mean over df
        denominator = 2 + 2 * df / excess
    return Result(statistic, df, float(special.fdtrc(df, denominator, statistic / df)))
