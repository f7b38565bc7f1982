"""Deviances, likelihood and dispersion, as R's `glm` defines them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from talglm._types import Array
from talglm.families.base import Family, Totals
from talglm.families.exponential import Gamma
from talglm.optimize.objective.data_summary import DataSummary
from talglm.optimize.solution import Solution


@dataclass(frozen=True)
class Statistics:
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


def whole(number: float) -> float:
    """An int, where it is one."""
    return round(number) if np.isfinite(number) and abs(number - round(number)) < 1e-7 else float(number)


def row_sums(summary: DataSummary) -> tuple[float, ...]:
    return summary.weight, summary.response_sum, summary.response_squares, summary.offset_sum


def statistics_of(family: Family, solution: Solution, n_covariances: int) -> Statistics:
    """AIC counts all `n_covariances` of the random effects, as lme4 does, even those estimated as zero."""
    point, summary, variances = solution.point, solution.summary, solution.variances
    df_resid = summary.rows - solution.degrees + family.estimates_theta
    dispersion = 1.0
    if family.has_dispersion:
        dispersion = (
            variances.dispersion if variances else point.pearson / df_resid if df_resid > 0 else np.nan
        )
    loglik = family.loglik(point.loss, Totals(summary.rows, summary.weight, summary.constant))
    degrees = solution.degrees + family.has_dispersion
    if variances:
        if family.is_quadratic:
            loglik = (
                summary.constant - point.loss / dispersion - summary.rows / 2 * np.log(2 * np.pi * dispersion)
            )
        # R's likelihoods for these do not use the dispersion that the effects were shrunk by.
        elif family.has_dispersion:
            loglik = np.nan
        loglik += solution.laplace
        degrees += variances.is_estimated * n_covariances
        df_resid -= variances.degrees * family.has_dispersion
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
    )


def fitted_family(family: Family, solution: Solution) -> Family:
    """The family with what the fit has estimated of it."""
    if isinstance(family, Gamma) and solution.summary.precisions is not None:
        return replace(family, shape=_gamma_shape(solution.point.loss, solution.summary.precisions))
    return family.frozen_at(solution.point.parameters[: family.n_parameters])[0]


def _gamma_shape(half_deviance: float, precisions: Array) -> float | None:
    """Solves sum w (log(w a) - digamma(w a)) = deviance / 2, by Newton's method in 1 / a."""
    rows, weight = precisions.T
    if half_deviance <= 0:
        return None
    shape = rows.sum() / (2 * half_deviance)
    for _ in range(30 if shape * (weight / rows).min() < 1e7 else 0):
        each = shape * weight / rows
        excess = weight @ (np.log(each) - special.digamma(each)) - half_deviance
        slope = shape * weight @ (each * special.polygamma(1, each) - 1)
        shape = 1 / max(1 / shape - excess / slope, 0.1 / shape)
    return float(shape)
