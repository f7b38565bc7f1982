"""Deviances, likelihood and dispersion, as R's `glm` defines them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from talglm._types import Array
from talglm.families.base import Family, Totals
from talglm.families.exponential import Gamma
from talglm.optimize.objective.data_summary import DataSummary
from talglm.optimize.solution import Solution

_WHOLE = 1e-7  # a count this near an integer differs from it only by rounding
_SHAPE_STEPS = 30  # of Newton's method for the gamma's shape
_HUGE_SHAPE = 1e7  # from here on the first estimate is accurate, and the equation would only cancel


@dataclass(frozen=True)
class Statistics:
    """The numbers that describe a fit as a whole."""

    deviance: float
    null_deviance: float
    loglik: float
    dispersion: float
    degrees: float  # the parameters that AIC counts
    df_resid: float
    n_obs: float
    n_dropped: int
    row_sums: tuple[float, ...]  # tell whether two models were fitted to the same rows
    ml_loglik: float = float("nan")  # of a fit by REML, were it by maximum likelihood
    separated_rows: int = 0  # with the help of absorbed effects
    mode_bias: float = 0.0  # the most standard errors by which nagq=1 would visibly change a coefficient
    absorbed_deviance: float = float("nan")  # of least squares on the absorbed effects alone


def whole(number: float) -> float:
    """Return the number as an int if it is one but for rounding, and otherwise as a float."""
    if np.isfinite(number) and abs(number - round(number)) < _WHOLE:
        return round(number)
    return float(number)


def row_sums(summary: DataSummary) -> tuple[float, ...]:
    """Return sums over the rows that are alike for any two models of the same rows and response."""
    return summary.weight, summary.response_sum, summary.response_squares, summary.offset_sum


def statistics_of(family: Family, solution: Solution, n_covariances: int) -> Statistics:
    """Return the statistics of a solution.

    AIC counts all `n_covariances` of the random effects, as lme4 does, even those estimated as zero.
    """
    point, summary, variances = solution.point, solution.summary, solution.variances
    df_resid = summary.rows - solution.degrees + family.estimates_theta
    if not family.has_dispersion:
        dispersion = 1.0
    elif variances:
        dispersion = variances.dispersion
    else:
        dispersion = point.pearson / df_resid if df_resid > 0 else np.nan
    loglik = family.loglik(point.loss, Totals(summary.rows, summary.weight, summary.constant))
    degrees = solution.degrees + family.has_dispersion
    if variances:
        if family.is_quadratic:
            normaliser = summary.rows / 2 * np.log(2 * np.pi * dispersion)
            loglik = summary.constant - point.loss / dispersion - normaliser
        elif family.has_dispersion:
            loglik = np.nan  # R's likelihoods for these do not use the dispersion that shrank the effects
        loglik += solution.laplace
        if variances.is_estimated:
            degrees += n_covariances
        if family.has_dispersion:
            df_resid -= variances.degrees
    return Statistics(
        deviance=max(2 * (point.loss - point.saturated), 0.0),
        null_deviance=2 * solution.null.loss if solution.null.is_settled else np.nan,
        loglik=float(loglik),
        dispersion=float(dispersion),
        degrees=whole(degrees),
        df_resid=whole(df_resid),
        n_obs=whole(summary.rows),
        n_dropped=summary.n_dropped,
        row_sums=row_sums(summary),
        ml_loglik=summary.constant + solution.ml_loglik,
        separated_rows=solution.separated_rows,
        absorbed_deviance=2 * solution.absorbed_loss,
    )


def fitted_family(family: Family, solution: Solution) -> Family:
    """Return the family with what the fit has estimated of it: a gamma's shape, or theta."""
    if isinstance(family, Gamma) and solution.summary.precisions is not None:
        return replace(family, shape=_gamma_shape(solution.point.loss, solution.summary.precisions))
    return family.frozen_at(solution.point.parameters[: family.n_parameters])[0]


def _gamma_shape(half_deviance: float, precisions: Array) -> float | None:
    """Return the maximum-likelihood shape a of a gamma model, or None for a perfect fit.

    It solves Σ w (log(w a) − digamma(w a)) = deviance / 2, by Newton's method in 1 / a. `precisions` has
    shape (bins, 2): the number of rows in each bin of the precision weight w, and their total weight.
    """
    rows, weight = precisions.T
    if half_deviance <= 0:
        return None
    shape = rows.sum() / (2 * half_deviance)  # since log(x) − digamma(x) is about 1 / 2x
    if shape * (weight / rows).min() < _HUGE_SHAPE:
        for _ in range(_SHAPE_STEPS):
            row_shapes = shape * weight / rows
            excess = weight @ (np.log(row_shapes) - special.digamma(row_shapes)) - half_deviance
            slope = shape * weight @ (row_shapes * special.polygamma(1, row_shapes) - 1)
            shape = 1 / max(1 / shape - excess / slope, 0.1 / shape)  # it grows tenfold at most
    return float(shape)
