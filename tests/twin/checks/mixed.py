"""Random effects: the twin takes talglm's variances, and then checks that they are the best."""

import numpy as np
import pandas as pd

from twin.checks.pair import assert_close, require
from twin.drawing.models import is_unbounded
from twin.reference import determinants, mixed
from twin.reference.errors import NoAnswerError
from twin.reference.optimum import UNITLESS

RUNAWAY = 25  # a variance of a log rate or of log odds at which the effects fit rows perfectly
NO_RESIDUAL = 1e-12  # a dispersion, over the largest variance, at which the effects fit every row
PROBED = 0.01  # the share by which the manual lets standard errors be off under nagq=1
GAIN = 0.005  # of log-likelihood, which other variances may not exceed: a tenth of a standard error


def covariance_of(model, term):
    names = ["Intercept", *(slope.text for slope in term.slopes)]
    matrix = np.zeros((len(names), len(names)))
    for row in model.random_cov[model.random_cov["grp"] == term.group.text].itertuples():
        first, second = names.index(row.var1), names.index(row.var1 if pd.isna(row.var2) else row.var2)
        matrix[first, second] = matrix[second, first] = row.vcov
    return matrix


def twin_at_variances(case, model, near):
    is_unitless = case.spec.family.link in UNITLESS
    if is_unitless and not model.converged and model.random_cov.dropna(subset="var1")["vcov"].max() > RUNAWAY:
        raise NoAnswerError("a variance has no finite estimate, and talglm warns")
    if not model.converged and model.dispersion < NO_RESIDUAL * model.random_cov["vcov"].max():
        raise NoAnswerError("the effects leave no residual, and talglm warns")
    if case.spec.nagq and not (model.converged or is_unbounded(case.spec.family)):
        raise NoAnswerError("nagq=1 does not settle near the edge of the link's domain, and talglm warns")
    roots = [mixed.root_of(covariance_of(model, term) / model.dispersion) for term in case.spec.random]
    theta = getattr(model.family, "theta", None)
    return mixed.fit_at(case.spec, case.data, roots, model.dispersion, theta, near)


def check_random_effects(pair):
    twin = pair.twin
    for term, expected in zip(pair.spec.random, mixed.random_effects(twin), strict=True):
        found = pair.model.random_effects[term.group.text].rename(index=str)
        found = found.loc[[str(level) for level in twin.design.levels[term.group]]]
        spread = np.sqrt(np.diag(covariance_of(pair.model, term)))
        assert_close("random effects", found, expected, pair.jointly_within * spread + 1e-9 * spread.max())


def has_criterion(spec):
    """Return whether the manual names the criterion, which is `lmer`'s or `glmer`'s."""
    is_linear = (spec.family.name, spec.family.link) == ("gaussian", "identity")
    return (
        spec.random
        and not (spec.penalty or spec.has_smooth)
        and ((is_linear and not spec.is_constrained) or not spec.family.has_dispersion)
    )


def has_laplace_errors(pair):
    return pair.spec.nagq and has_criterion(pair.spec) and not pair.spec.is_constrained


def check_laplace_errors(pair):
    twin = pair.twin
    expected = determinants.laplace_errors(twin, pair.case.data)
    is_known = twin.coef.notna()
    found = pair.model.se[twin.names][is_known]
    assert_close("se with nagq=1", found, expected[is_known], PROBED * expected[is_known])


def check_variances(pair):
    twin, best = pair.twin, mixed.loglik(pair.twin)
    if not (twin.family.has_dispersion and pair.spec.absorbed[1:]):  # REML then has no constant
        assert_close("mixed loglik", pair.model.loglik, best, GAIN + 1e-9 * abs(best))
    if twin.family.has_dispersion:
        expected = mixed.reml_dispersion(twin)
        assert_close("REML dispersion", pair.model.dispersion, expected, 1e-3 * expected)
    theta = getattr(twin.family, "theta", None)
    for roots in pair.dice.some(list(mixed.neighbours(twin.design.roots)), 4):
        gain = mixed.loglik(mixed.fit_at(pair.spec, pair.case.data, roots, theta=theta)) - best
        require(gain <= GAIN, "variances", f"{roots} gain {gain:.3g} over {twin.design.roots}")
