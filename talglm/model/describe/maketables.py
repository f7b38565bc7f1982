"""Lets maketables put models side by side, in LaTeX, Word, Typst or HTML.

Its plug-in interface is a few attributes of the model, so neither package imports the other.
"""

from typing import Any

import numpy as np
import pandas as pd

from talglm.inference.record import Record
from talglm.model.describe import summary
from talglm.model.describe.coefficient_tables import belongs_to_smooth, coefficient_table, statistic_name


class MaketablesPlugin:
    """The attributes that `maketables.ETable` looks for. `Model` inherits them."""

    __slots__ = ()
    _record: Record

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return _coefficients(self._record)

    @property
    def __maketables_depvar__(self) -> str:
        response = self._record.encoding.spec.formula.response
        assert response
        return response.name

    @property
    def __maketables_fixef_string__(self) -> str | None:
        # maketables splits this text at every plus sign, even within a name.
        names = [group.name.replace("+", "plus") for group in self._record.encoding.absorbed_groups]
        return "+".join(names) or None

    @property
    def __maketables_var_labels__(self) -> dict[str, str]:
        # maketables writes any name[part] as label=part. So i(t, ref=1)[T.2] becomes t=2, as in pyfixest.
        labels = {}
        for variable in self._record.encoding.spec.formula.predictors:
            if variable.as_factor:
                labels[variable.name] = variable.expression.column or str(variable.expression)
            elif variable.is_basis:
                labels[variable.name] = f"{variable.name}, column"
        return labels

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        clusters = [str(expression) for expression in self._record.encoding.spec.clusterings]
        return {"vcov_type": self._record.method.covariance, "clustervar": clusters or None}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        statistics = _statistics(self._record)
        if "r2" in statistics:
            return [key for key in ("N", "r2", "r2_within") if key in statistics]
        return ["N", "ll" if "ll" in statistics else "deviance"]

    def __maketables_stat__(self, key: str) -> float | None:
        return _statistics(self._record).get(key)


def _coefficients(record: Record) -> pd.DataFrame:
    """Return the coefficients under maketables' names, without those that are aliased or of a smooth.

    A separated one keeps its row, but has no numbers: its estimate is only large.
    """
    table = coefficient_table(record, 0.95, exponentiate=False)
    names = {"estimate": "b", statistic_name(record): "t", "lower": "ci95l", "upper": "ci95u"}
    table = table.rename(columns=names)
    table[["ci90l", "ci90u"]] = coefficient_table(record, 0.9, exponentiate=False)[["lower", "upper"]]
    table.loc[record.separated] = np.nan
    return table[~np.isnan(record.coefficients) & ~belongs_to_smooth(record)]


def _statistics(record: Record) -> dict[str, float]:
    """Return the statistics that the model has, by maketables' keys."""
    statistics = record.statistics
    values = {
        "N": statistics.n_obs,
        "n_clusters": record.method.n_clusters or np.nan,
        "df_resid": statistics.df_resid,
        "deviance": statistics.deviance,
        "null_deviance": statistics.null_deviance,
        "ll": statistics.loglik,
        "aic": summary.aic(record),
        "bic": summary.bic(record),
    }
    if not record.effect_covariances:  # random effects leave no one way to say what is explained
        values |= _of_least_squares(record) if record.family.is_quadratic else _of_likelihood(record)
    return {key: value for key, value in values.items() if np.isfinite(value)}


def _of_least_squares(record: Record) -> dict[str, float]:
    """Return R², the within R² and their adjusted forms, in which each sum of squares is over its df."""
    statistics = record.statistics
    r2, r2_within = summary.r2(record), summary.r2_within(record)
    absorption = record.encoding.absorption
    df_null = statistics.n_obs - record.coordinates.has_constant
    df_within = statistics.n_obs - (absorption.degrees if absorption else 0)
    df_resid = statistics.df_resid or np.nan
    return {
        "r2": r2,
        "r2_within": r2_within,
        "adj_r2": 1 - (1 - r2) * df_null / df_resid,
        "adj_r2_within": 1 - (1 - r2_within) * df_within / df_resid,
        "rmse": np.sqrt(statistics.deviance / statistics.n_obs),
    }


def _of_likelihood(record: Record) -> dict[str, float]:
    """Return the null model's log-likelihood and McFadden's R², if the deviances determine them.

    They do not if the null model would have a dispersion or a theta of its own.
    """
    if record.family.has_dispersion or record.method.is_theta_estimated:
        return {}
    statistics = record.statistics
    null_loglik = statistics.loglik - (statistics.null_deviance - statistics.deviance) / 2
    return {"llnull": null_loglik, "pseudo_r2": 1 - statistics.loglik / (null_loglik or np.nan)}
