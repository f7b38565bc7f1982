"""Tests of a small model against a larger one that contains it."""

import sys
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from talglm.api.nested_models import (
    require_nested_terms,
    require_no_new_offset,
    require_same_family,
    require_same_offsets,
)
from talglm.engine.driver import run
from talglm.engine.pilot_sample import draw_sample
from talglm.engine.reader import Reader, with_levels_used
from talglm.engine.session import Session
from talglm.errors import SpecError
from talglm.fitting.warm_start import from_model
from talglm.formula.coding.encoding import Encoding
from talglm.formula.coding.response import family_for
from talglm.formula.spec import Spec
from talglm.inference.hypothesis import Result
from talglm.inference.record import Record
from talglm.kernels.request import Requests
from talglm.model.describe.term_columns import in_coding
from talglm.model.diagnose.same_rows import (
    maximum_loglik,
    require_own_rows,
    require_same_rows,
    require_testable,
)
from talglm.model.model import Model
from talglm.model.predict.new_data import rows_of_the_fit, session_on
from talglm.optimize.convergence import StoppingRule
from talglm.optimize.objective.coordinates import Coordinates
from talglm.optimize.objective.objective import Objective
from talglm.optimize.state import Problem, State
from talglm.optimize.turn.looking import look
from talglm.optimize.turn.updating import review_model
from talglm.solvers.newton import IRLS
from talglm.supported import Feature, features_of, require_supported

_LAPLACE_SLACK = 0.1  # by which the search for variances may fall short, in twice the log-likelihood
_DEVIANCE_SLACK = 1e-6  # by which a deviance may be off, both as a share of itself and absolutely
_SCALING_ROWS = 2000  # enough for centres and scales


def lr_test(small: Model, large: Model) -> Result:
    """Test a model against a larger one by the ratio of their likelihoods. They must share their rows.

    Where the dispersion is estimated, the drop in deviance is divided by the larger model's, as in R.
    Mixed models are compared by maximum likelihood, as lme4's `anova` does.
    The result has `statistic`, `df` and `pvalue`.
    """
    inner = _testable(small, Feature.LR_TEST)
    outer = _testable(large, Feature.LR_TEST)
    require_same_family(inner, outer)
    require_nested_terms(inner.encoding, outer.encoding)
    require_same_rows(inner, outer.statistics.n_obs, outer.statistics.row_sums)
    require_same_offsets(inner, outer)
    if outer.effect_covariances:
        return _mixed_lr_test(inner, outer)
    gain = small.deviance - large.deviance
    if outer.method.is_theta_estimated:  # each deviance is then at its own theta, so they do not compare
        gain = 2 * (large.loglik - small.loglik)
    if gain < -_DEVIANCE_SLACK * small.deviance - _DEVIANCE_SLACK:
        raise SpecError(
            "The larger model fits worse than the smaller, so they were not fitted to the same rows."
        )
    return Result.of(gain / large.dispersion, _degrees_added(small.df_resid - large.df_resid))


def _mixed_lr_test(small: Record, large: Record) -> Result:
    """Return the test for a larger model that has random effects. Its variances count as parameters."""
    if small.effect_covariances and small.method.nagq != large.method.nagq:
        raise SpecError("The models maximise different criteria. Fit both with the same nagq.")
    gain = 2 * (maximum_loglik(large) - maximum_loglik(small))
    if gain < -_LAPLACE_SLACK:
        raise SpecError("The larger model fits worse than the smaller, so its fit ended at a poor optimum.")
    return Result.of(gain, _degrees_added(large.statistics.degrees - small.statistics.degrees))


def score_test(small: Model, formula: str, data: Any) -> Result:
    """Test the terms that `formula` adds to `small` by Rao's score test, with one pass and no second fit.

    `data` holds the rows that `small` was fitted to; its weights, offset and filter apply again.
    The result has `statistic`, `df` and `pvalue`.
    """
    record = _testable(small, Feature.SCORE_TEST)
    with session_on(record, data, _filter_of(record)) as session:
        reader = session.reader(_larger_spec(session, record, formula))
        encoding = _small_terms_first(record, reader.scan_levels(record.family))
        return with_levels_used(partial(_test_by_score, session, reader, record), encoding)


def _filter_of(record: Record) -> str | None:
    """Return the text of the fit's filter, if it had one."""
    condition = record.encoding.spec.roles.get("filter")
    return condition.text if condition else None


def _larger_spec(session: Session, small: Record, formula: str) -> Spec:
    """Read the larger formula with the small model's roles, which already hold its offsets and trials."""
    ours = small.encoding.spec
    spec = session.spec(formula, {role: each.text for role, each in ours.roles.items()}, ours.missing)
    require_supported({Feature.SCORE_TEST, *features_of(spec, small.family)})
    require_no_new_offset(small, spec)
    if {*map(frozenset, spec.formula.absorbed)} != {*map(frozenset, ours.formula.absorbed)}:
        raise SpecError("score_test needs both models to absorb the same groups. Use lr_test.")
    roles = rows_of_the_fit(small, session.source.columns).roles
    return replace(spec, roles=roles).with_learnt(ours.learnt)


def _small_terms_first(small: Record, large: Encoding) -> Encoding:
    """Reorder the larger model, so that the small one's columns and coefficients carry over as they are."""
    require_nested_terms(small.encoding, large)
    ours = small.encoding.spec.formula.terms
    added = tuple(term for term in large.spec.formula.terms if set(term) not in map(set, ours))
    formula = replace(large.spec.formula, terms=ours + added, absorbed=small.encoding.spec.formula.absorbed)
    return replace(
        large,
        spec=replace(large.spec, formula=formula),
        factors={**small.encoding.factors, **large.factors},
        group_levels=small.encoding.group_levels,
        absorption=small.encoding.absorption,
    )


def _test_by_score(session: Session, reader: Reader, small: Record, encoding: Encoding) -> Result:
    """Return the score test on the rows that the larger model's encoding gives."""
    family = family_for(small.family, encoding)
    with session.dataset(reader, reader.encoder(encoding, family)) as dataset:
        scaling = run(draw_sample(dataset, 0, _SCALING_ROWS, for_start=False), dataset).scaling
        objective = Objective.of(Coordinates.of(encoding, family, scaling))
        fit = Problem(objective, IRLS(), StoppingRule(0.0, sys.maxsize, dataset.is_small))
        return run(_score_test(small, fit), dataset)


def _score_test(small: Record, fit: Problem) -> Requests[Result]:
    """Return the statistic g' H⁻¹ g / dispersion of the larger model, at the small one's estimate."""
    coordinates = fit.objective.coordinates
    # An added term may give a boolean a column for False, which changes the columns of the other terms too.
    factors = {**coordinates.encoding.factors, **small.encoding.factors}
    recoded = in_coding(small, replace(small.encoding, factors=factors))
    parameters = from_model(recoded, coordinates, even_separated=True).parameters
    here = yield from look(fit, State.at(fit.objective, parameters, small.null_channels))
    require_own_rows(small, here.model.evaluation)
    here = yield from review_model(fit, here)
    while here.is_stale:  # a column was found to be aliased, or to need another way of summing
        here = yield from look(fit, here.state)
        here = yield from review_model(fit, here)
    more = (~here.state.rank.aliased).sum() - (~np.isnan(small.coefficients)).sum()
    statistic = 2 * here.model.decrease(here.model.newton("expected")) / small.statistics.dispersion
    return Result.of(statistic, _degrees_added(more))


def _testable(model: Model, test: Feature) -> Record:
    """Return the model's record, or raise a SpecError if it cannot have this test."""
    if not isinstance(model, Model):
        raise SpecError(f"Expected a fitted talglm model, not a {type(model).__name__}.")
    require_testable(test, model._record)
    return model._record


def _degrees_added(coefficients: float) -> int:
    """Return a test's degrees of freedom as a whole number, or raise a SpecError if it has none."""
    if coefficients < 0.5:
        raise SpecError("The larger model adds no coefficient to the smaller, so there is nothing to test.")
    return round(coefficients)
