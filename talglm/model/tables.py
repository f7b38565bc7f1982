"""Coefficient tables, and Wald tests of them."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from talglm._types import Array
from talglm.errors import SpecError, check_number, listing, suggestion
from talglm.families.base import Family
from talglm.inference.hypothesis import Result, wald
from talglm.model.record import Record


def uses_t(record: Record) -> bool:
    return record.family.has_dispersion


def quantile(record: Record, level: float, option: str = "level") -> float:
    check_number(option, level, 0, 1, exclusive=True)
    tail = (1 + level) / 2
    return float(special.stdtrit(record.statistics.df_resid, tail) if uses_t(record) else special.ndtri(tail))


def check_ratios(family: Family) -> None:
    if family.link not in ("log", "logit", "cloglog"):
        raise SpecError(
            f"Under the {family.link} link, exponentiated coefficients are not ratios of anything."
        )


def coefficient_table(record: Record, level: float, *, exponentiate: bool) -> pd.DataFrame:
    estimate, error = record.coefficients, record.errors
    with np.errstate(all="ignore"):
        ratio, margin = estimate / error, quantile(record, level) * error
        tail = (
            special.stdtr(record.statistics.df_resid, -np.abs(ratio))
            if uses_t(record)
            else special.ndtr(-np.abs(ratio))
        )
        lower, upper = estimate - margin, estimate + margin
        if exponentiate:
            check_ratios(record.family)
            estimate, lower, upper = np.exp([estimate, lower, upper])
            error = estimate * error  # by the delta method
    columns = {"estimate": estimate, "se": error, "t" if uses_t(record) else "z": ratio, "p": 2 * tail}
    return pd.DataFrame(columns | {"lower": lower, "upper": upper}, index=record.coordinates.names)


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
    return wald(contrasts @ record.coordinates.to_user, record.parameters[: len(names)], record.covariance)


def _contrasts(record: Record, terms: Any) -> Array:
    names = record.coordinates.names
    terms = [terms] if isinstance(terms, str) else terms
    if isinstance(terms, list | tuple) and all(isinstance(term, str) for term in terms):
        columns: list[int] = []
        for term in terms:
            if (found := record.columns_of(term)) is None:
                known = [*record.encoding.columns_by_term(), *names]
                raise SpecError(f"The model has no term or coefficient {term!r}. {suggestion(term, known)}")
            columns += [j for j in found if not np.isnan(record.coefficients[j])]
        return 1.0 * np.equal.outer(columns, np.arange(len(names)))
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
