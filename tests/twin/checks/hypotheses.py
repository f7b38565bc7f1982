"""Checks of the Wald, likelihood-ratio and score tests, and of the tables of deviances."""

from dataclasses import replace

import numpy as np
from scipy import stats

import talglm
from twin.checks.pair import TWICE_TOL, assert_close, require, store
from twin.drawing import calls
from twin.reference import covariances, hypotheses
from twin.reference.errors import NoAnswerError
from twin.reference.fit import fit
from twin.reference.spec import term_text

TABLE_ERROR = 0.003  # the manual's bound for a statistic of `drop1` or `anova`


def assert_same_test(what, found, expected, within):
    """Compare a statistic to a share. It divides by a dispersion or covariance that is good to `tol`."""
    statistic, df = expected
    assert_close(f"df of {what}", found.df, df, 0)
    assert_close(what, found.statistic, statistic, within * (1 + statistic))


def check_wald_test(pair):
    twin = pair.twin if pair.spec.is_penalised else hypotheses.as_r_codes_it(pair.twin, pair.case.data)
    term = pair.dice.pick(*twin.spec.terms)
    if term_text(term) in pair.twin.names:  # the name of a coefficient stands for that coefficient
        twin = pair.twin
    contrasts = hypotheses.wald_restrictions(twin, [term])
    model_based = twin.dispersion * np.linalg.inv(twin.information())
    reported, usual = (contrasts @ each @ contrasts.T for each in (covariances.covariance(twin), model_based))
    if len(contrasts) == 0 or np.linalg.eigvals(np.linalg.solve(usual, reported)).real.min() < 1e-3:
        raise NoAnswerError("the term's covariance is singular")
    if pair.spec.cluster_by and len(contrasts) >= covariances.fewest_clusters(twin):
        raise NoAnswerError("there are too few clusters")
    try:
        found = pair.model.wald_test(term_text(term))
    except talglm.SpecError as error:
        if "restrictions" in str(error) and twin.problem.is_nearly_collinear:
            raise NoAnswerError("the stored covariance has too few digits, and talglm says so") from error
        raise
    assert_same_test("wald_test", found, hypotheses.wald_test(twin, [term]), 4 * TWICE_TOL)
    if not (pair.spec.random or pair.spec.cluster_by):
        assert_close("p of wald_test", found.pvalue, stats.chi2.sf(found.statistic, found.df), 1e-9)


def smaller_pair(pair):
    """Return talglm's and the twin's fits without one term, to the same rows; and those rows' data."""
    spec, dropped = pair.spec, pair.dice.pick(*hypotheses.droppable(pair.spec.terms))
    small = replace(spec, terms=tuple(term for term in spec.terms if term != dropped))
    twin = fit(small, pair.case.data)
    if len(twin.rows.y) != len(pair.twin.rows.y) or not 0 < twin.edf < pair.twin.edf:
        raise NoAnswerError("the smaller model has other rows, or is no smaller")
    model = calls.fit(small, pair.data)
    if not twin.family.is_convex:  # any local optimum will do
        twin = twin.nearest(model.predict(twin.rows.frame, kind="link").to_numpy())
    return model, twin


def check_lr_test(pair):
    model, twin = smaller_pair(pair)
    found = talglm.lr_test(model, pair.model)
    assert_same_test("lr_test", found, hypotheses.lr_test(twin, pair.twin), 4 * pair.within + TWICE_TOL)
    assert_close("p of lr_test", found.pvalue, stats.chi2.sf(found.statistic, found.df), 1e-9)


def check_score_test(pair):
    model, twin = smaller_pair(pair)
    found = talglm.score_test(model, pair.spec.formula, store(pair.case.source, pair.case.data, pair.folder))
    assert_same_test(
        "score_test", found, hypotheses.score_test(twin, pair.twin), 4 * pair.jointly_within + TWICE_TOL
    )


def check_deviance_table(pair):
    name, twin = pair.dice.pick("drop1", "anova"), hypotheses.as_r_codes_it(pair.twin, pair.case.data)
    expected = getattr(hypotheses, name)(twin)
    found = getattr(pair.model, name)(pair.data).iloc[1:]
    require(list(found.index) == list(expected.index), f"terms of {name}", f"{found}\n{expected}")
    assert_close(f"df of {name}", found["df"], expected["df"], 0)
    error = 2 * TABLE_ERROR + TWICE_TOL * expected["statistic"].fillna(0)
    is_tested = expected["df"] > 0
    assert_close(name, found["statistic"][is_tested], expected["statistic"][is_tested], error[is_tested])
    assert_close(
        f"p of {name}", found["p"][is_tested], expected["p"][is_tested], np.sqrt(error[is_tested]) / 4
    )
    slack = 2 * TABLE_ERROR * twin.dispersion + pair.within * expected["deviance"]
    assert_close(f"deviance of {name}", found["deviance"], expected["deviance"], slack)
