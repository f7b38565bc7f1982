"""Whether a model's estimates get t or z tests, and the degrees of freedom, quantiles and p-values."""

from typing import Any

import numpy as np
import scipy.sparse
from scipy import special

from talglm._types import Array
from talglm.errors import check_number
from talglm.inference.record import Record


def uses_t(record: Record) -> bool:
    """Return whether tests refer to Student's t, as they do if the dispersion is estimated, and not to z."""
    return record.family.has_dispersion


def quantile(record: Record, level: float, df: Array | float, option: str = "level") -> Any:
    """Return how many standard errors a confidence interval at this level reaches to each side.

    `option` is the user's name for the level, for the error if it is not between 0 and 1.
    """
    check_number(option, level, 0, 1, exclusive=True)
    probability = (1 + level) / 2
    if uses_t(record):
        return special.stdtrit(df, probability)
    return special.ndtri(probability)


def p_values(record: Record, statistics: Array, df: Array) -> Array:
    """Return the two-sided p-value of each t or z statistic."""
    below_zero = -np.abs(statistics)
    tail = special.stdtr(df, below_zero) if uses_t(record) else special.ndtr(below_zero)
    return np.asarray(2 * tail)


def least_degrees(record: Record) -> float:
    """Return the fewest degrees of freedom of any coefficient's t test. With G clusters they are G − 1."""
    if record.sensitivities:
        degrees = degrees_of_freedom(record, record.coordinates.to_user)
        return float(np.nanmin(degrees, initial=np.inf))
    clusters = record.method.n_clusters
    return clusters - 1 if clusters else record.statistics.df_resid


def degrees_of_freedom(record: Record, contrasts: Any) -> Array:
    """Return the degrees of freedom of a t test of each row of `contrasts`, which is tests by parameters.

    They are the same for all rows, unless the variances of random effects were estimated. Then they are
    Satterthwaite's, 2 v² / Var(v), where v is the variance of the contrast. Var(v) / v² has a part from
    each estimated variance, by the record's `sensitivities`, and a part from the dispersion.
    """
    if not record.sensitivities:
        return np.full(contrasts.shape[0], least_degrees(record))
    contrasts = scipy.sparse.csr_array(contrasts)
    variances = quadratic_forms(contrasts, record.covariance)
    changes = [quadratic_forms(contrasts, matrix) for matrix in record.sensitivities]
    n_estimated = np.isfinite(record.coefficients).sum()
    from_dispersion = 2 / max(record.statistics.n_obs - n_estimated, 1)
    with np.errstate(invalid="ignore"):  # an aliased coefficient has no variance
        from_variances = sum((change / variances) ** 2 for change in changes)
        return np.asarray(2 / (from_variances + from_dispersion))


def quadratic_forms(contrasts: Any, matrix: Array) -> Array:
    """Return cᵀMc for each row c of the sparse `contrasts`. If M is a covariance, that is c's variance."""
    return np.asarray(contrasts.multiply(contrasts @ matrix).sum(axis=1))
