"""Tests and intervals: the table of coefficients, the three classical tests, and R's tables of deviances."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

from twin.reference.covariances import covariance, fewest_clusters, standard_errors
from twin.reference.fit import set_up, solve
from twin.reference.spec import in_order, term_text
from twin.reference.variables import Factor, Flag


def distribution(fit):
    """Return the distribution of an estimate over its standard error."""
    if not fit.family.has_dispersion:
        return stats.norm
    return stats.t(fewest_clusters(fit) - 1 if fit.spec.cluster_by else fit.df_resid)


def table(estimate, se, reference, level):
    """Return estimates with their two-sided p-values and intervals."""
    reach = reference.ppf((1 + level) / 2) * se
    p = 2 * reference.sf(np.abs(estimate / se))
    return {"estimate": estimate, "se": se, "p": p, "lower": estimate - reach, "upper": estimate + reach}


def coefficient_table(fit, level=0.95):
    se = np.where(fit.coef.isna(), np.nan, standard_errors(fit.contrasts, covariance(fit)))
    return pd.DataFrame(table(fit.coef, se, distribution(fit), level))


def as_r_codes_it(fit, data):
    """Return the fit with its booleans as factors. Without an intercept, that changes the columns."""
    if fit.spec.has_intercept:
        return fit

    def recoded(each):
        return Factor(each.text, each.columns, each.compute) if isinstance(each, Flag) else each

    spec = replace(fit.spec, terms=tuple(tuple(map(recoded, term)) for term in fit.spec.terms))
    return solve(set_up(spec, data), getattr(fit.family, "theta", None))


def is_in(fit, terms):
    """Return which parameters belong to these terms."""
    texts = [term_text(term) for term in terms]
    return np.array([each.term in texts for each in fit.parameters], bool)


def wald_restrictions(fit, terms):
    """Return orthonormal contrasts of γ that are zero if the terms' estimable coefficients are."""
    contrasts = fit.problem.coordinates[is_in(fit, terms)]
    return np.linalg.qr(contrasts[contrasts.any(axis=1)].T)[0].T


def wald_test(fit, terms):
    """Return the statistic and the degrees of freedom of the test that some terms are zero."""
    contrasts = wald_restrictions(fit, terms)
    estimate = contrasts @ fit.gamma
    return estimate @ np.linalg.solve(contrasts @ covariance(fit) @ contrasts.T, estimate), len(estimate)


def lr_test(small, large):
    df = large.edf - small.edf
    if large.family.estimates_theta:
        return 2 * (large.loglik - small.loglik), df
    return (small.deviance - large.deviance) / large.dispersion, df


def score_test(small, large):
    """Return Rao's statistic at the smaller fit, with its dispersion and theta, and the df."""
    problem = replace(large.problem, family=small.family)
    gamma = np.einsum("n,nm,nmp->p", problem.weights, small.eta - problem.offsets, problem.design)
    scores, _, expected = problem.derivatives(gamma)
    gradient = problem.weights @ scores
    return gradient @ np.linalg.solve(expected, gradient) / small.dispersion, large.edf - small.edf


def droppable(terms):
    """Return the terms that are not part of an interaction."""
    return [term for term in in_order(terms) if not any(set(term) < set(other) for other in terms)]


def comparison(whole, small, large, scale):
    """Return a row of R's tables: a likelihood ratio, or F where the dispersion is estimated."""
    df, gain = large.edf - small.edf, small.deviance - large.deviance
    if df == 0:
        return {"df": 0, "statistic": np.nan, "p": np.nan}
    if not whole.family.has_dispersion:
        return {"df": df, "statistic": gain, "p": stats.chi2.sf(gain, df)}
    return {"df": df, "statistic": gain / df / scale, "p": stats.f.sf(gain / df / scale, df, whole.df_resid)}


def drop1(fit):
    rows = {}
    for term in droppable(fit.spec.terms):
        small = fit.keeping(~is_in(fit, [term]))
        test = comparison(fit, small, fit, fit.deviance / fit.df_resid)
        rows[term_text(term)] = {"deviance": small.deviance, **test}
    return pd.DataFrame(rows).T


def anova(fit):
    terms = in_order(fit.spec.terms)
    fits = [fit.keeping(~is_in(fit, terms[size:])) for size in range(len(terms) + 1)]
    rows = {
        term_text(term): {"deviance": large.deviance, **comparison(fit, small, large, fit.dispersion)}
        for term, small, large in zip(terms, fits, fits[1:], strict=False)
    }
    return pd.DataFrame(rows).T
