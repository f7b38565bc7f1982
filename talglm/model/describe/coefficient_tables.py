"""Coefficient tables, and Wald tests of them."""

from dataclasses import astuple, fields
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
from scipy import special

from talglm._types import Array
from talglm.errors import DataWarning, SpecError, check_number, listing, suggestion, warn
from talglm.families.base import Family
from talglm.inference.covariance import is_robust
from talglm.inference.hypothesis import Result, f_test, is_indefinite, whitened
from talglm.inference.record import Record
from talglm.inference.smooths import SmoothTest
from talglm.model.describe.term_columns import contrasts_of

NEGATIVE_VARIANCE = (
    "Two-way clustering gives a negative variance for some of these estimates, as it may with few clusters. "
    "Their standard errors and intervals are NaN. Cluster one way."
)


def is_two_way(record: Record) -> bool:
    """Return whether the covariance is V_a + V_b − V_ab, the only kind that can have negative variances."""
    return len(record.encoding.spec.clusterings) > 1


def uses_t(record: Record) -> bool:
    return record.family.has_dispersion


def quantile(record: Record, level: float, df: Array | float, option: str = "level") -> Any:
    check_number(option, level, 0, 1, exclusive=True)
    tail = (1 + level) / 2
    return special.stdtrit(df, tail) if uses_t(record) else special.ndtri(tail)


def least_degrees(record: Record) -> float:
    """Return the fewest degrees of freedom of any coefficient's t test. With G clusters they are G − 1."""
    if record.sensitivities:
        return float(np.nanmin(degrees_of_freedom(record, record.coordinates.to_user), initial=np.inf))
    clusters = record.method.n_clusters
    return clusters - 1 if clusters else record.statistics.df_resid


def degrees_of_freedom(record: Record, contrasts: Any) -> Array:
    """Of each row's t test. Where variances were estimated they are Satterthwaite's, 2 v² / Var(v)."""
    statistics = record.statistics
    if not record.sensitivities:
        return np.full(contrasts.shape[0], least_degrees(record))
    contrasts = scipy.sparse.csr_array(contrasts)
    variance, *changes = (
        contrasts.multiply(contrasts @ matrix).sum(axis=1)
        for matrix in (record.covariance, *record.sensitivities)
    )
    of_dispersion = 2 / max(statistics.n_obs - np.isfinite(record.coefficients).sum(), 1)
    with np.errstate(invalid="ignore"):  # an aliased coefficient has no variance
        return np.asarray(2 / (sum((change / variance) ** 2 for change in changes) + of_dispersion))


def check_ratios(family: Family) -> None:
    if family.link not in ("log", "logit", "cloglog"):
        raise SpecError(
            f"Under the {family.link} link, exponentiated coefficients are not ratios of anything."
        )


def coefficient_table(record: Record, level: float, *, exponentiate: bool) -> pd.DataFrame:
    estimate, error = record.coefficients, record.standard_errors
    with np.errstate(all="ignore"):
        df = degrees_of_freedom(record, record.coordinates.to_user)
        ratio, margin = estimate / error, quantile(record, level, df) * error
        tail = special.stdtr(df, -np.abs(ratio)) if uses_t(record) else special.ndtr(-np.abs(ratio))
        lower, upper = estimate - margin, estimate + margin
        if exponentiate:
            check_ratios(record.family)
            estimate, lower, upper = np.exp([estimate, lower, upper])
            error = estimate * error  # by the delta method
    columns = {"estimate": estimate, "se": error, "t" if uses_t(record) else "z": ratio, "p": 2 * tail}
    return pd.DataFrame(columns | {"lower": lower, "upper": upper}, index=record.coordinates.names)


def estimates_table(record: Record, estimates: Array, gradients: Any, level: float) -> pd.DataFrame:
    """Of functions of the parameters, by the delta method."""
    gradients = scipy.sparse.csr_array(gradients)
    with np.errstate(all="ignore"):
        variances = gradients.multiply(gradients @ record.covariance).sum(axis=1)
        if not is_two_way(record):
            variances = np.maximum(variances, 0.0)  # only rounding takes one below zero
        if (variances < 0).any():
            warn(NEGATIVE_VARIANCE, DataWarning)
        error = np.where(np.isnan(estimates) | np.isnan(record.covariance).any(), np.nan, np.sqrt(variances))
        df, ratio = degrees_of_freedom(record, gradients), -np.abs(estimates / error)
        margin = quantile(record, level, df) * error
        tail = special.stdtr(df, ratio) if uses_t(record) else special.ndtr(ratio)
    ends = {"lower": estimates - margin, "upper": estimates + margin}
    return pd.DataFrame({"estimate": estimates, "se": error, "p": 2 * tail} | ends)


def smooth_table(record: Record) -> pd.DataFrame:
    names = [smooth.name for smooth in record.coordinates.smooths]
    columns = [field.name for field in fields(SmoothTest)]
    return pd.DataFrame([*map(astuple, record.smooths)] or None, names, columns, float)


def covariance_table(record: Record) -> pd.DataFrame:
    covariance, names = record.coordinates.covariance_to_user(record.covariance), record.coordinates.names
    covariance = (covariance + covariance.T) / 2
    undefined = np.isnan(record.coefficients) | record.separated
    covariance[undefined] = covariance[:, undefined] = np.nan
    covariance[record.separated, record.separated] = np.inf
    return pd.DataFrame(covariance, index=names, columns=names)


def wald_test(record: Record, terms: Any) -> Result:
    contrasts, names = _contrasts(record, terms), np.array(record.coordinates.names)
    involved = contrasts.any(axis=0)
    if np.isnan(record.covariance).any():
        raise SpecError("This model has no standard errors, so it has no Wald test.")
    if (involved & record.separated).any():
        raise SpecError(
            f"{listing(names[involved & record.separated])}: no finite estimate, so no Wald test. Use "
            "lr_test."
        )
    if (aliased := involved & np.isnan(record.coefficients)).any():
        raise SpecError(f"{listing(names[aliased])}: aliased, and so cannot be tested.")
    of_parameters = contrasts @ record.coordinates.to_user
    if is_two_way(record) and is_indefinite(of_parameters, record.covariance):
        raise SpecError(
            f"Two-way clustering gives a negative variance for {listing(names[involved])}, or for some "
            "combination of the tested contrasts, as it may with few clusters. There is then no Wald test. "
            "Cluster one way."
        )
    independent = whitened(of_parameters, record.covariance)
    if is_robust(record.method.covariance):
        _require_rank(record, contrasts, len(independent))
    result = Result.of(((independent @ record.parameters[: len(names)]) ** 2).sum(), len(independent))
    return f_test(result, degrees_of_freedom(record, independent)) if record.sensitivities else result


def _require_rank(record: Record, contrasts: Array, rank: int) -> None:
    """The clusters' scores add up to zero, so a sandwich over G of them has rank G − 1 at most."""
    sizes, clusters = np.abs(contrasts).max(axis=0), record.method.n_clusters
    restrictions = np.linalg.matrix_rank(contrasts[:, sizes > 0] / sizes[sizes > 0])
    if restrictions > (rank := min(rank, clusters - 1) if clusters else rank):
        covariance = f"the covariance from {clusters:,} clusters" if clusters else "the robust covariance"
        raise SpecError(
            f"This tests {restrictions} restrictions, but {covariance} supports only {rank}. "
            "Test fewer at once, or fit with cov='classical' and no cluster_by."
        )


def _contrasts(record: Record, terms: Any) -> Array:
    names = record.coordinates.names
    terms = [terms] if isinstance(terms, str) else terms
    if isinstance(terms, list | tuple) and all(isinstance(term, str) for term in terms):
        rows = [np.zeros((0, len(names)))]
        for term in terms:
            found = contrasts_of(record, term)
            if found is None:
                known = dict.fromkeys([*record.encoding.columns_by_term(), *names])
                raise SpecError(f"The model has no term or coefficient {term!r}. {suggestion(term, known)}")
            rows.append(found)
        return np.vstack(rows)
    if isinstance(terms, dict | pd.Series):
        terms = pd.DataFrame([terms])
    if isinstance(terms, pd.DataFrame):
        for name in set(terms.columns) - set(names):
            raise SpecError(f"The model has no coefficient {name!r}. {suggestion(name, names)}")
        terms = terms.reindex(columns=names, fill_value=0.0)
    try:
        matrix = np.atleast_2d(np.asarray(terms, float))
    except (TypeError, ValueError):
        matrix = np.zeros((0, 0))
    if matrix.ndim != 2 or matrix.shape[1] != len(names) or not np.isfinite(matrix).all():
        raise SpecError(
            f"Give names of terms, or a matrix of contrasts with {len(names)} columns, one for each "
            "coefficient."
        )
    return matrix
