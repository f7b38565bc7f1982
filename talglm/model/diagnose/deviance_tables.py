"""R's `drop1` and `anova`: tables of the deviances of the models that lack some terms."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from talglm.formula.notation.terms import term_name
from talglm.inference.record import Record
from talglm.model.describe.summary import aic
from talglm.model.diagnose.same_rows import maximum_loglik
from talglm.model.diagnose.smaller_models import Differences, fit_smaller_models


def drop1(record: Record, data: Any) -> pd.DataFrame:
    """Return the table of `Model.drop1`. As in R, a term that is within an interaction is not dropped."""
    all_terms = [term for term in record.encoding.spec.formula.terms if term]
    terms = [term for term in all_terms if not any(set(term) < set(other) for other in all_terms)]
    tested = fit_smaller_models(record, data, [[term] for term in terms], is_sequence=False)
    # The first row is the whole model.
    models = Differences(np.append(0.0, tested.more_deviance), np.append(0, tested.fewer_coefficients))
    # R's drop1 scales F by the mean deviance, and its anova by Pearson's dispersion.
    statistics = record.statistics
    dispersion = statistics.deviance / statistics.df_resid if statistics.df_resid > 0 else np.nan
    return _table(record, ["<none>", *map(term_name, terms)], models, tested, dispersion)


def anova(record: Record, data: Any) -> pd.DataFrame:
    """Return the table of `Model.anova`, from the models that have the first 0, 1, 2, ... of the terms."""
    terms = [term for term in record.encoding.spec.formula.terms if term]
    smaller = fit_smaller_models(record, data, [terms[k:] for k in range(len(terms))], is_sequence=True)
    # The last row is the whole model, and each term is tested against the row before its own.
    models = Differences(np.append(smaller.more_deviance, 0.0), np.append(smaller.fewer_coefficients, 0))
    tested = Differences(-np.diff(models.more_deviance), -np.diff(models.fewer_coefficients))
    return _table(record, ["NULL", *map(term_name, terms)], models, tested, record.statistics.dispersion)


def _table(
    record: Record, names: list[str], models: Differences, tested: Differences, dispersion: float
) -> pd.DataFrame:
    """Return a table of deviances and tests, with a row for each name.

    `models` says how each row's model differs from the whole one. `tested` has the difference that each row
    but the first tests. `dispersion` is the denominator of F.
    """
    statistics = record.statistics
    is_mixed = bool(record.effect_covariances)
    # As in lme4, a mixed model's deviance is here minus twice its log-likelihood, and has no dispersion.
    whole_deviance = -2 * maximum_loglik(record) if is_mixed else statistics.deviance
    deviance = whole_deviance + models.more_deviance
    df = np.append(np.nan, tested.fewer_coefficients)
    gain = np.append(np.nan, np.maximum(tested.more_deviance, 0.0))
    statistic = np.where(df > 0, gain, np.nan)
    with np.errstate(all="ignore"):
        if is_mixed:
            aics = deviance + 2 * statistics.degrees
        elif record.family.name == "gaussian":
            aics = aic(record) + statistics.n_obs * np.log(deviance / statistics.deviance)
        else:
            aics = aic(record) + models.more_deviance / statistics.dispersion
        if record.family.has_dispersion and not is_mixed:
            statistic = statistic / df / dispersion
            p = special.fdtrc(df, statistics.df_resid, statistic)
        else:
            p = special.chdtrc(df, statistic)
    aics -= 2 * models.fewer_coefficients
    columns = {"df": df, "deviance": deviance, "aic": aics, "statistic": statistic, "p": p}
    return pd.DataFrame(columns, pd.Index(names, name="term"))
