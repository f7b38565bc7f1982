"""Tables of estimates: the coefficients, functions of them, their covariance, and the tests of smooths."""

from collections.abc import Callable
from dataclasses import astuple, dataclass, fields
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from talglm._types import Array
from talglm.errors import DataWarning, SpecError, warn
from talglm.families.base import Family
from talglm.inference.record import Record
from talglm.inference.smooths import SmoothTest
from talglm.model.describe.number_formats import (
    format_degrees,
    format_number,
    format_p_value,
    format_percent,
    format_ratio,
    format_statistic,
)
from talglm.model.describe.t_tests import degrees_of_freedom, p_values, quadratic_forms, quantile, uses_t

NEGATIVE_VARIANCE = (
    "Two-way clustering gives a negative variance for some of these estimates, as it may with few clusters. "
    "Their standard errors and intervals are NaN. Cluster one way."
)


@dataclass(frozen=True)
class CoefficientColumn:
    """One column of the table of coefficients: its numbers, and where and how they are shown."""

    name: str  # in `Model.table()`
    values: Array  # one for each coefficient
    format: Callable[[float], str]  # writes one value for the summary
    heading: str = ""  # in the summary, if that is not the name
    in_table: bool = True  # whether `Model.table()` has it
    in_summary: bool = True  # whether the text summary, the HTML summary and the report have it
    needs_errors: bool = False  # the summary of a model without standard errors, as a lasso is, leaves it out


def coefficient_columns(record: Record, level: float, *, exponentiate: bool) -> list[CoefficientColumn]:
    """Return the columns of the table of coefficients, from left to right.

    This is the only list of them. A column that is added here appears in `Model.table()`, in the text and
    HTML summaries, and in the report.
    """
    # An estimate is NaN if it is aliased, and arbitrarily large if it is separated. Those of smooths are here
    # too, although the summary hides their rows. With `exponentiate`, these names hold ratios from below on.
    estimate = record.coefficients
    se = record.standard_errors
    with np.errstate(all="ignore"):  # an aliased or a separated coefficient has no finite standard error
        df = degrees_of_freedom(record, record.coordinates.to_user)
        statistic = np.where(record.is_held, np.nan, estimate / se)
        p = p_values(record, statistic, df)
        margin = np.where(record.is_held, se, quantile(record, level, df) * se)
        lower, upper = estimate - margin, estimate + margin
        if exponentiate:
            check_ratios(record.family)
            estimate, lower, upper = np.exp([estimate, lower, upper])
            se = estimate * se  # by the delta method

    format_effect = format_ratio if exponentiate else format_number

    def format_estimate(value: float) -> str:
        return "aliased" if np.isnan(value) else format_effect(value)

    from_errors = partial(CoefficientColumn, needs_errors=True)
    return [
        CoefficientColumn("estimate", estimate, format_estimate, heading="ratio" if exponentiate else ""),
        from_errors("se", se, format_number),
        # Only Satterthwaite's degrees of freedom differ from one coefficient to the next.
        from_errors("df", df, format_degrees, in_table=False, in_summary=bool(record.sensitivities)),
        from_errors(statistic_name(record), statistic, format_statistic),
        from_errors("p", p, format_p_value),
        from_errors("lower", lower, format_effect, heading=format_percent((1 - level) / 2)),
        from_errors("upper", upper, format_effect, heading=format_percent((1 + level) / 2)),
    ]


def coefficient_table(record: Record, level: float, *, exponentiate: bool) -> pd.DataFrame:
    """Return the numbers of `coefficient_columns` as `Model.table()` gives them, a row to a coefficient."""
    columns = coefficient_columns(record, level, exponentiate=exponentiate)
    values = {column.name: column.values for column in columns if column.in_table}
    return pd.DataFrame(values, index=record.coordinates.names)


def statistic_name(record: Record) -> str:
    """Return the name of the column that has each estimate over its standard error."""
    return "t" if uses_t(record) else "z"


def check_ratios(family: Family) -> None:
    """Raise a SpecError unless the link makes exponentiated coefficients ratios of means, odds or hazards."""
    if family.link not in ("log", "logit", "cloglog"):
        raise SpecError(
            f"Under the {family.link} link, exponentiated coefficients are not ratios of anything."
        )


def belongs_to_smooth(record: Record) -> Array:
    """Return, for each coefficient, whether it is one of a smooth's. Those mean nothing one by one."""
    belongs = np.zeros(len(record.coefficients), bool)
    for smooth in record.coordinates.smooths:
        belongs[smooth.columns] = True
    return belongs


def is_two_way(record: Record) -> bool:
    """Return whether the covariance is V_a + V_b − V_ab, the only kind that can have negative variances."""
    return len(record.encoding.spec.clusterings) > 1


def has_covariance(record: Record) -> bool:
    """Return whether the estimates have a covariance. Under an L1 penalty, for example, they have none."""
    return not np.isnan(record.covariance).any()


def estimates_table(record: Record, estimates: Array, gradients: Any, level: float) -> pd.DataFrame:
    """Return `estimate`, `se`, `p`, `lower` and `upper` for some functions of the parameters.

    `gradients` is functions by parameters. By the delta method, a function with the gradient g has the
    variance gᵀVg, where V is the covariance of the parameters.
    """
    gradients = scipy.sparse.csr_array(gradients)
    with np.errstate(all="ignore"):
        variances = quadratic_forms(gradients, record.covariance)
        if not is_two_way(record):
            variances = np.maximum(variances, 0.0)  # only rounding takes one below zero
        if (variances < 0).any():
            warn(NEGATIVE_VARIANCE, DataWarning)
        has_error = ~np.isnan(estimates) & has_covariance(record)
        se = np.where(has_error, np.sqrt(variances), np.nan)
        df = degrees_of_freedom(record, gradients)
        is_held = (se == 0) & record.is_held.any()  # it rests only on coefficients that are on bounds
        margin = np.where(is_held, 0.0, quantile(record, level, df) * se)
        p = np.where(is_held, np.nan, p_values(record, estimates / se, df))
    return pd.DataFrame(
        {"estimate": estimates, "se": se, "p": p, "lower": estimates - margin, "upper": estimates + margin}
    )


def smooth_table(record: Record) -> pd.DataFrame:
    """Return a row for each smooth, with the fields of its `SmoothTest`. They are NaN if it has no test."""
    names = [smooth.name for smooth in record.coordinates.smooths]
    columns = [field.name for field in fields(SmoothTest)]
    rows = [astuple(test) for test in record.smooths]
    return pd.DataFrame(rows or None, index=names, columns=columns, dtype=float)


def smoothness_table(record: Record) -> pd.Series:
    """Return each smooth's λ, or each margin's of a tensor. They are NaN if the model's file lacks them."""
    names = []
    for smooth in record.coordinates.smooths:
        is_tensor = len(smooth.margins) > 1
        names += [f"{smooth.name}[{margin}]" for margin in smooth.margins] if is_tensor else [smooth.name]
    return pd.Series(record.smoothness or np.nan, index=names, dtype=float, name="sp")


def covariance_table(record: Record) -> pd.DataFrame:
    """Return the covariance of the coefficients, in the user's units.

    The row and column of an aliased or a separated coefficient are NaN, but the latter's variance is inf.
    """
    covariance = record.coordinates.covariance_to_user(record.covariance)
    covariance = (covariance + covariance.T) / 2
    is_undefined = np.isnan(record.coefficients) | record.separated
    covariance[is_undefined, :] = np.nan
    covariance[:, is_undefined] = np.nan
    covariance[record.separated, record.separated] = np.inf
    names = record.coordinates.names
    return pd.DataFrame(covariance, index=names, columns=names)
