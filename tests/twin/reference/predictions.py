"""Predictions, residuals and scores."""

import numpy as np
import pandas as pd

from twin.reference.covariances import covariance, standard_errors
from twin.reference.links import LINKS
from twin.reference.rows import offset_of


def encode(fit, matrix):
    """Return the derivative of the predictors by γ, for the rows of a design matrix."""
    return fit.family.predictors(matrix) @ fit.problem.coordinates


def linear_predictors(fit, frame):
    """Return η for any rows; NaN where a predictor is missing or a level is new."""
    eta = encode(fit, fit.design.matrix(frame)) @ fit.gamma + fit.family.offsets(offset_of(fit.spec, frame))
    return np.where(fit.design.is_unknown(frame)[:, None], np.nan, eta)


def link_errors(fit, frame):
    """Return the standard error of η, in a family with one predictor."""
    return standard_errors(encode(fit, fit.design.matrix(frame))[:, 0], covariance(fit))


def residuals(fit, kind):
    """Return R's residuals for one repeat of each row of the fit."""
    y, weights = fit.rows.y, fit.rows.weights
    residual, variance = fit.family.residual_and_variance(y, fit.eta)
    deviance = np.maximum(fit.family.deviance(y, fit.eta), 0)
    return {
        "response": residual,
        "working": residual / LINKS[fit.family.link].slope(fit.eta[:, 0]),
        "pearson": residual * np.sqrt(weights / variance),
        "deviance": np.sign(residual) * np.sqrt(weights * deviance),
    }[kind]


def exposure_of(fit):
    """Return each row's exposure. Under a log link, an offset that is just log(e) counts as one."""
    spec, frame = fit.spec, fit.rows.frame
    if spec.exposure:
        return spec.exposure.values(frame)
    for offset in (*spec.offset_terms, spec.offset):
        if offset and offset.text.startswith("log(") and fit.family.link == "log":
            return np.exp(offset.values(frame))
    return np.ones(len(frame))


def area_under_curve(order, across, up):
    """Return the area under the cumulative shares of `up` against those of `across`. Ties are averaged."""
    sums = pd.DataFrame({"across": across, "up": up}).groupby(order).sum()
    shares = sums / sums.sum()
    return shares["across"] @ (shares["up"].cumsum() - shares["up"] / 2)


def rank_scores(fit, blur=0.0):
    """Return the Gini coefficient and a binomial's AUC.

    Each row's rank is moved by the share `blur` of its rate, in the direction that raises the scores.
    Blurs of both signs thus bracket what any fine binning of the predictions can give.
    """
    y, weights, mu = fit.rows.y, fit.rows.total_weights, fit.family.mean(fit.eta)
    exposure, found = exposure_of(fit), {}

    def blurred(rate, observed):
        return rate + blur * np.abs(rate) * (2 * pd.Series(observed).rank(pct=True).to_numpy() - 1)

    if y.min() >= 0:
        order = blurred(mu / exposure, y / exposure)
        found["gini"] = 1 - 2 * area_under_curve(order, weights * exposure, weights * y)
    if fit.family.name.endswith("binomial") and fit.family.name != "negative-binomial":
        found["auc"] = 1 - area_under_curve(blurred(mu, y), weights * (1 - y), weights * y)
    return found


def scores(fit):
    """Return the scores of `evaluate` on the rows of the fit, apart from those of `rank_scores`."""
    y, mu = fit.rows.y, fit.family.mean(fit.eta)

    def mean(values):
        return np.average(values, weights=fit.rows.total_weights)

    found = {"n_obs": fit.n_obs, "mean_deviance": mean(fit.family.deviance(y, fit.eta))}
    if fit.spec.has_intercept:
        found["d2"] = 1 - fit.deviance / fit.null_deviance
    if fit.family.has_classes:
        return found | {"log_loss": found["mean_deviance"] / 2, "accuracy": mean(mu.argmax(axis=1) == y)}
    found |= {"mean_observed": mean(y), "mean_predicted": mean(mu)}
    if fit.family.name not in ("binomial", "quasibinomial"):
        return found | {"rmse": np.sqrt(mean((y - mu) ** 2)), "mae": mean(np.abs(y - mu))}
    yes, no = fit.family.chances(fit.eta)
    return found | {
        "log_loss": -mean(y * np.log(yes) + (1 - y) * np.log(no)),
        "brier": mean(y * no**2 + (1 - y) * yes**2),
        "accuracy": mean(np.where(yes > 0.5, y, 1 - y)),
    }
