"""The covariance of the estimate, in the coordinates γ of its fit."""

import numpy as np
import pandas as pd

from twin.reference.errors import NoAnswerError
from twin.reference.rows import codes

FULL_LEVERAGE = 1 - 1e-6


def covariance(fit):
    """Return the covariance that the model's options ask for."""
    spec = fit.spec
    if not spec.cluster_by and spec.cov in ("classical", "observed"):
        return fit.dispersion * np.linalg.inv(fit.information(spec.cov))
    bread = np.linalg.inv(fit.information())
    meat = clustered_meat(fit) if spec.cluster_by else row_meat(fit, bread)
    return bread @ meat @ bread


def standard_errors(contrasts, matrix):
    """Return the standard error of each row of contrasts; NaN where its variance is negative."""
    return np.sqrt(np.einsum("ip,pq,iq->i", contrasts, matrix, contrasts))


def leverages(fit, bread):
    """Return the hat value of one repeat of each row."""
    working = fit.rows.weights * fit.family.derivatives(fit.rows.y, fit.eta)[2][:, 0, 0]
    return working * standard_errors(fit.problem.design[:, 0], bread) ** 2


def row_meat(fit, bread):
    """Return the middle of the sandwich, as R's `vcovHC` has it."""
    inflation = 1.0
    if fit.spec.cov == "HC1":
        inflation = fit.n_obs / fit.df_resid
    if fit.spec.cov in ("HC2", "HC3"):
        hat = leverages(fit, bread)
        if hat.max() > FULL_LEVERAGE:
            raise NoAnswerError("a row has leverage 1")
        inflation = (1 - hat) ** (-1 if fit.spec.cov == "HC2" else -2)
    return fit.scores.T @ ((fit.rows.counts * inflation)[:, None] * fit.scores)


def clusterings(fit):
    return [codes(each, fit.rows.frame) for each in fit.spec.cluster_by]


def fewest_clusters(fit):
    return min(each.max() + 1 for each in clusterings(fit))


def clustered_meat(fit):
    """Return the middle of the sandwich, as `vcovCL(type="HC1")` or, with absorbed effects, fixest."""
    if fewest_clusters(fit) < 2:
        raise NoAnswerError("there is one cluster")
    signed = [(1, each) for each in clusterings(fit)]
    if len(signed) == 2:
        first, second = clusterings(fit)
        signed.append((-1, pd.factorize(first * (second.max() + 1) + second)[0]))
    meat = 0
    for sign, cluster in signed:
        sums = np.zeros((cluster.max() + 1, len(fit.gamma)))
        np.add.at(sums, cluster, fit.rows.counts[:, None] * fit.scores)
        size = fewest_clusters(fit) if fit.spec.absorbed else len(sums)
        meat = meat + sign * size / (size - 1) * sums.T @ sums
    return meat * (fit.n_obs - 1) / (fit.n_obs - counted_parameters(fit))


def counted_parameters(fit):
    """Return K, which leaves out the effects of absorbed groups that are nested in a clustering."""
    groups = [codes(each, fit.rows.frame) for each in fit.spec.absorbed]
    counted = [group for group in groups if not any(is_nested(group, each) for each in clusterings(fit))]
    return fit.edf - rank_of_dummies(groups) + rank_of_dummies(counted)


def is_nested(group, cluster):
    return len(set(zip(group, cluster, strict=True))) == group.max() + 1


def rank_of_dummies(groups):
    """Return how many parameters an intercept and these groups have between them."""
    if not groups:
        return 1
    return np.linalg.matrix_rank(np.hstack([np.eye(group.max() + 1)[group] for group in groups]))
