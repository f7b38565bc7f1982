"""Checks of predictions, residuals, scores and marginal effects."""

from dataclasses import replace

import numpy as np
import pandas as pd

from twin.checks.estimates import noise_of
from twin.checks.pair import TWICE_TOL, assert_close, require
from twin.drawing import entries
from twin.reference import hypotheses, margins, predictions
from twin.reference.errors import NoAnswerError
from twin.reference.links import LINKS
from twin.reference.rows import filtered, is_incomplete, rows_of_fit

BIN_WIDTH = 0.003  # of a prediction: the ranks of two rows that are nearer than this may tie


def by_row(result, frame):
    """Return a result that kept the column `row`, in the order of the frame's rows."""
    result = result.compute() if hasattr(result, "compute") else result
    return result.set_index("row").loc[frame["row"]]


def eta_slack(pair, frame):
    """Return how far each row's predictors may be from the twin's, n × m."""
    twin = pair.twin
    design = predictions.encode(twin, twin.design.matrix(frame))
    if pair.spec.has_lasso:  # its information may be singular, so each column counts by itself
        matrix = np.diag(noise_of(twin) / np.diag(twin.information()))
    else:
        matrix = twin.dispersion * np.linalg.inv(twin.information())
    return pair.jointly_within * np.sqrt(np.einsum("nmp,pq,nmq->nm", design, matrix, design) + 1e-20)


def mean_slack(pair, frame, eta):
    slack = eta_slack(pair, frame)
    if pair.twin.family.has_classes:
        return slack.max(axis=1, keepdims=True)
    return np.abs(pair.twin.family.mean_change(eta, slack))


def predictable_rows(pair):
    """Return all the rows; or those of the fit, where others might not be determined."""
    return pair.twin.rows.frame if pair.spec.absorbed or pair.spec.has_lasso else pair.case.data


def check_predictions(pair):
    frame, family = predictable_rows(pair), pair.twin.family
    eta = predictions.linear_predictors(pair.twin, frame)
    found = by_row(pair.model.predict(pair.data, unseen="nan", keep="row"), frame).to_numpy()
    expected, slack = family.mean(eta), mean_slack(pair, frame, eta)
    is_defined = family.allows(eta) | np.isnan(eta).any(axis=1)
    found = found if family.has_classes else found[:, 0]
    assert_close("predictions", found[is_defined], expected[is_defined], slack[is_defined])


def check_array_predictions(pair):
    twin, data = pair.twin, pair.case.data
    offset = {"offset": data["o"].to_numpy()} if pair.spec.offset else {}
    found = np.asarray(pair.model.predict(entries.matrix_of(pair.case), **offset))
    slack = mean_slack(pair, data, twin.eta)
    assert_close("predictions from arrays", found, twin.family.mean(twin.eta), slack)


def check_rates(pair):
    """Predict for one unit of exposure, from rows that have no such column."""
    frame = pair.twin.rows.frame
    eta = predictions.linear_predictors(pair.twin, frame.assign(e=1.0))
    found = pair.model.predict(frame.drop(columns="e"), exposure=1)
    assert_close("rates", found, pair.twin.family.mean(eta), mean_slack(pair, frame, eta))


def check_intervals(pair):
    twin, frame = pair.twin, pair.twin.rows.frame
    kind, se = pair.dice.pick("link", "response"), predictions.link_errors(twin, frame)
    found = by_row(pair.model.predict(pair.data, kind, 0.9, unseen="nan", keep="row"), frame)
    eta, reach = twin.eta[:, 0], hypotheses.distribution(twin).ppf(0.95) * se
    is_sound = se * pair.jointly_within > 1e-3 * eta_slack(pair, frame)[:, 0]
    ends = found[["lower", "upper"]].to_numpy()
    if kind == "response":  # compared on the link's scale, where the whole interval has a mean
        for end in (eta - reach, eta + reach):
            is_sound &= twin.family.allows(end[:, None]) & (np.abs(LINKS[twin.family.link].slope(end)) > 0)
            is_sound &= np.abs(LINKS[twin.family.link].complement(end)) > 1e-6
            is_sound &= (end * eta > 0) | (twin.family.link != "inverse")
        ends = np.sort(LINKS[twin.family.link].apply(ends), axis=1)
    slack = eta_slack(pair, frame) + 2 * TWICE_TOL * reach[:, None]
    expected = np.column_stack([eta - reach, eta + reach])
    assert_close("intervals", ends[is_sound], expected[is_sound], slack[is_sound])


def check_residuals(pair):
    twin, kind = pair.twin, pair.dice.pick("deviance", "pearson", "response", "working")
    found = by_row(pair.model.residuals(pair.data, kind, keep="row"), pair.case.data)["residual"]
    expected = pd.Series(predictions.residuals(twin, kind), twin.rows.frame["row"])
    slack = 10 * pair.jointly_within * (expected.abs() + expected.std())
    if twin.rows.frame["row"].size < len(found) and (pair.spec.weights or pair.spec.freq_weights):
        found = found[expected.index]  # the manual does not say what a weightless row has
    assert_close(f"{kind} residuals", found, expected.reindex(found.index), slack.reindex(found.index))


def check_scores(pair):
    twin, found = pair.twin, pair.model.evaluate(pair.data)
    expected = predictions.scores(twin)
    if has_close_call(twin):
        expected.pop("accuracy", None)
    spread = 1 if twin.family.has_classes else np.std(twin.rows.y)
    floors = {"d2": 1, "mean_observed": spread, "mean_predicted": spread}
    for name, value in expected.items():
        slack = pair.jointly_within * (abs(value) + floors.get(name, 0)) * (name != "n_obs")
        assert_close(name, found[name], value, slack)
    if not twin.family.has_classes:
        least, most = predictions.rank_scores(twin, -BIN_WIDTH), predictions.rank_scores(twin, BIN_WIDTH)
        for name in least:
            middle, reach = (least[name] + most[name]) / 2, abs(most[name] - least[name]) / 2
            assert_close(name, found[name], middle, reach + 1e-3)


def check_holdout(pair):
    """Score the rows that the fit's filter left out, with the fit's knots and levels."""
    twin, outside = pair.twin, pair.spec.filter.values(pair.case.data) == 0
    frame = pair.case.data[outside & ~twin.design.is_unknown(pair.case.data)]
    spec = replace(pair.spec, filter=None, absorbed=())
    if not is_incomplete(spec.cluster_by, filtered(pair.spec, pair.case.data)).any():
        spec = replace(spec, cluster_by=())  # a row needs its cluster only if the fit dropped some for that
    rows, _ = rows_of_fit(spec, frame)
    eta = predictions.linear_predictors(twin, rows.frame)
    if (
        len(rows.y) < 5
        or not twin.family.allows(eta).all()
        or np.abs(eta - twin.eta.mean()).max() > 5 * np.ptp(twin.eta)
    ):
        raise NoAnswerError("the holdout is empty, or far outside the rows of the fit")
    found = pair.model.evaluate(pair.data, filter=f"not ({pair.spec.filter.text})", unseen="nan")
    assert_close("n_obs of a holdout", found["n_obs"], rows.counts.sum(), 0)
    here, *moved = (
        twin.family.deviance(rows.y, eta + sign * eta_slack(pair, rows.frame)) for sign in (0, -1, 1)
    )
    expected, slack = np.average([here, np.abs(moved - here).max(axis=0)], axis=1, weights=rows.total_weights)
    assert_close("mean_deviance of a holdout", found["mean_deviance"], expected, slack)


def has_close_call(twin):
    """Return whether some row's likeliest class could change with the error of the fit."""
    chances = twin.family.mean(twin.eta)
    chances = np.sort(chances if twin.family.has_classes else np.column_stack([chances, 1 - chances]))
    return (chances[:, -1] - chances[:, -2]).min() < 1e-3


def check_marginal_effects(pair):
    twin, found = pair.twin, pair.model.marginal_effects(pair.data)
    expected = margins.marginal_effects(twin)
    require(set(expected.index) <= set(found.index), "names of marginal effects", f"{found}\n{expected}")
    expected = expected[expected["se"] > 1e-6 * expected["estimate"].abs()]
    found = found.loc[expected.index]
    slack = pair.jointly_within * expected["se"] + 1e-4 * expected["estimate"].abs()
    assert_close("marginal effects", found["estimate"], expected["estimate"], slack)
    if not (pair.spec.absorbed or pair.spec.random):  # their effects are held fixed, which the twin's are not
        slack = (pair.jointly_within + 2 * TWICE_TOL) * expected["se"]
        assert_close("se of marginal effects", found["se"], expected["se"], slack)
