"""What a summary says. `summary_text.py` lays that out as plain text, and `present/html.py` as HTML."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from talglm.families.binomial import Binomial
from talglm.families.classes import Ordinal
from talglm.formula.expressions.levels import Levels
from talglm.formula.expressions.values import is_text
from talglm.inference.record import Record
from talglm.model.describe import fit_notes, summary_tables
from talglm.model.describe.coefficient_tables import is_two_way
from talglm.model.describe.number_formats import format_total

COEFFICIENTS = "Coefficients"  # the heading of the one table that every summary has
_LONGEST_FORMULA = 400  # characters
_NOTHING_LEFT = 1e-12  # of the null deviance: a smaller deviance is mostly rounding
_PLAIN_COVARIANCES = {
    "classical": "classical (expected information)",
    "observed": "observed information",
    "none": "none",
}


@dataclass(frozen=True)
class SummaryContent:
    """All that a summary says, already written as text but not yet laid out."""

    title: str
    settings: dict[str, str]  # how the model was specified and fitted, by label
    figures: dict[str, str]  # the statistics of the whole fit, by label
    tables: dict[str, pd.DataFrame]  # by heading
    notes: list[str]


def summary_content(record: Record, level: float, *, exponentiate: bool) -> SummaryContent:
    """Return what the model's summary says, with confidence intervals at `level`."""
    tables = {COEFFICIENTS: summary_tables.formatted_coefficients(record, level, exponentiate=exponentiate)}
    if record.encoding.smooths:
        tables["Smooths"] = summary_tables.formatted_smooths(record)
    if record.effect_covariances:
        tables["Random effects"] = summary_tables.formatted_random_effects(record)
    return SummaryContent(title(record), _settings(record), _figures(record), tables, fit_notes.notes(record))


def title(record: Record) -> str:
    """Return the family, its link and any parameter of its own: "Tweedie model, log link, power 1.5"."""
    family = record.family
    kind = "mixed model" if record.effect_covariances else "model"
    parts = [f"{family.name.capitalize()} {kind}", f"{family.link} link"]
    for name in ("power", "theta", "shape"):
        value = getattr(family, name, None)
        if value is not None:
            parts.append(f"{name} {value:.5g}")
    return ", ".join(parts)


def aic(record: Record) -> float:
    """Return Akaike's information criterion, 2k − 2 log L for k parameters."""
    return 2 * (record.statistics.degrees - record.statistics.loglik)


def bic(record: Record) -> float:
    """Return the Bayesian information criterion, k log n − 2 log L for k parameters and n rows."""
    statistics = record.statistics
    return float(np.log(statistics.n_obs) * statistics.degrees - 2 * statistics.loglik)


def r2(record: Record) -> float:
    """Return the R² of least squares, 1 − deviance / null deviance. Any other model's is NaN."""
    statistics = record.statistics
    if not record.family.is_quadratic or record.effect_covariances or not statistics.null_deviance > 0:
        return np.nan
    return 1 - statistics.deviance / statistics.null_deviance


def r2_within(record: Record) -> float:
    """Return the share that the slopes explain of the squares which the absorbed effects alone leave."""
    statistics = record.statistics
    if not statistics.absorbed_deviance > _NOTHING_LEFT * statistics.null_deviance:
        return np.nan
    return 1 - statistics.deviance / statistics.absorbed_deviance


def n_passes(record: Record) -> int:
    """Return how many of the fit's reads were of all the rows and all the model's columns."""
    return sum(read.is_pass for read in record.history)


def _figures(record: Record) -> dict[str, str]:
    """Return the statistics of the whole fit by their labels, without those that it does not have."""
    statistics = record.statistics
    values = {
        "Rows": statistics.n_obs,
        "Residual df": statistics.df_resid,
        "Deviance": statistics.deviance,
        "Null deviance": statistics.null_deviance,
        "Log-likelihood": statistics.loglik,
        "Dispersion": statistics.dispersion,
        "AIC": aic(record),
        "BIC": bic(record),
    }
    if record.encoding.absorption:
        values |= {"R2": r2(record), "Within R2": r2_within(record)}
    return {label: format_total(value) for label, value in values.items() if np.isfinite(value)}


def _settings(record: Record) -> dict[str, str]:
    """Return how the model was specified and fitted, by label, without the lines that do not apply."""
    encoding = record.encoding
    settings = {"Formula": _short_formula(encoding.spec.formula.text)}
    settings |= _response_coding(record)
    base_levels = _base_levels(record)
    if base_levels:
        settings["Base levels"] = ", ".join(base_levels)
    absorbed = [f"{group.name} ({len(group.levels):,} levels)" for group in encoding.absorbed_groups]
    if absorbed:
        settings["Absorbed"] = ", ".join(absorbed)
    for role, expression in encoding.spec.roles.items():
        settings[role.replace("_", " ").capitalize()] = str(expression)
    if record.method.penalty:
        settings["Penalty"] = record.method.penalty
    if record.constrained.text:
        settings["Constraints"] = record.constrained.text
    if record.method.nagq:
        settings["Maximises"] = "Laplace's approximation (nagq=1)"
    if not record.method.reml:
        settings["Maximises"] = "the likelihood (reml=False)"
    settings["Solver"] = _solver_outcome(record)
    settings["Std. errors"] = _kind_of_errors(record)
    return settings


def _short_formula(text: str) -> str:
    """Return the formula on one line, cut short if it is very long."""
    if len(text) > _LONGEST_FORMULA:
        text = text[: _LONGEST_FORMULA - 3] + "..."
    return " ".join(text.split())


def _response_coding(record: Record) -> dict[str, str]:
    """Return the setting that says what the signs of the coefficients refer to, if that needs saying."""
    classes = record.encoding.classes
    response = record.encoding.spec.formula.response
    assert response
    expression = response.expression
    if expression.call and expression.function == "cbind":
        return {"Successes": str(expression.part(expression.call.operands[0]))}
    if isinstance(record.family, Binomial):
        success = f"{_level_name(classes, 1)}, against {_level_name(classes, 0)}" if classes else "1, or true"
        return {"Success": f"{expression} = {success}"}
    if not classes:
        return {}
    if isinstance(record.family, Ordinal):
        return {"Classes": " < ".join(classes.labels)}
    return {"Base class": f"{expression} = {_level_name(classes, 0)}"}


def _base_levels(record: Record) -> list[str]:
    """Return `factor = level` once for each level that has no column, in a fixed or a random term."""
    runs = list(record.encoding.runs)
    for group in record.encoding.groups:
        runs += group.runs
    bases = []
    for run in runs:
        for coding in run.codings:
            factor = coding.variable.expression
            bases += [f"{factor} = {_level_name(coding.levels, number)}" for number in coding.left_out]
    return list(dict.fromkeys(bases))


def _level_name(levels: Levels, number: int) -> str:
    """Return the label of one level, in quotes if the levels are text."""
    label = levels.labels[number]
    return f"'{label}'" if is_text(levels.values.type) else label


def _solver_outcome(record: Record) -> str:
    """Return which solver ran, for how many passes, and how it ended."""
    method = record.method
    if method.trouble:
        outcome = "NOT CONVERGED"
    elif method.is_exact:
        outcome = "converged"
    else:
        outcome = "approximate"
    passes = n_passes(record)
    noun = "pass" if passes == 1 else "passes"
    return f"{method.solver}, {passes} {noun}, {outcome}"


def _kind_of_errors(record: Record) -> str:
    """Return where the standard errors come from."""
    method = record.method
    if method.nagq and method.covariance in ("classical", "observed") and not method.trouble:
        return "from the Hessian in the coefficients and the variances"
    if method.covariance in _PLAIN_COVARIANCES:
        return _PLAIN_COVARIANCES[method.covariance]
    if not method.n_clusters:
        return f"robust ({method.covariance})"
    clustered = f"robust over {method.n_clusters:,} clusters"
    return f"{clustered}, the fewer of two ways" if is_two_way(record) else clustered
