"""The result of a Wald, likelihood-ratio or score test."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from talglm._types import Array
from talglm.errors import SpecError


@dataclass(frozen=True)
class Result:
    """A chi-squared statistic, its degrees of freedom, and its p-value."""

    statistic: float
    df: int
    pvalue: float

    @classmethod
    def of(cls, statistic: float, df: int) -> "Result":
        statistic = max(float(statistic), 0.0)
        return cls(statistic, int(df), float(special.chdtrc(df, statistic)))


def wald(contrasts: Array, coefficients: Array, covariance: Array) -> Result:
    """Tests that every contrast is zero. Rows that repeat others add no degree of freedom."""
    estimates, variance = contrasts @ coefficients, contrasts @ covariance @ contrasts.T
    scale = np.sqrt(np.diag(variance))
    scale[scale == 0] = 1.0
    values, vectors = np.linalg.eigh(variance / scale / scale[:, None])
    kept = values > 1e-12 * len(values)
    if not kept.any():
        raise SpecError(
            "There is nothing to test: the contrasts are zero, or all their coefficients are aliased."
        )
    return Result.of((((estimates / scale) @ vectors[:, kept]) ** 2 / values[kept]).sum(), kept.sum())
