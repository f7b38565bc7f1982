"""Tests of a small model against a larger one that contains it."""

import ast
import sys
from collections import Counter
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from talglm.engine.driver import run
from talglm.engine.pilot_sample import draw_sample
from talglm.engine.reader import Reader, with_levels_used
from talglm.engine.session import Session
from talglm.errors import SpecError
from talglm.fitting.warm_start import from_model
from talglm.formula.coding.encoding import Encoding
from talglm.formula.coding.nesting import spans
from talglm.formula.coding.response import family_for
from talglm.formula.expressions.parsing import unparse
from talglm.formula.notation.terms import RandomTerm, Term, term_name
from talglm.formula.spec import Spec
from talglm.inference.hypothesis import Result
from talglm.inference.record import Record
from talglm.kernels.request import Requests
from talglm.model.diagnose.same_rows import require_own_rows, require_same_rows, require_testable
from talglm.model.model import Model
from talglm.model.predict.new_data import rows_of_the_fit, session_on
from talglm.optimize.after_pass import review_model
from talglm.optimize.convergence import StoppingRule
from talglm.optimize.loop import look
from talglm.optimize.objective.coordinates import Coordinates
from talglm.optimize.objective.objective import Objective
from talglm.optimize.state import Problem, State
from talglm.solvers.newton import IRLS
from talglm.supported import Feature, features_of, require_supported

_LAPLACE_SLACK = 0.1  # by which the search for variances may fall short, in twice the log-likelihood
_SCALING_ROWS = 2000  # enough for centres and scales


def lr_test(small: Model, large: Model) -> Result:
    """The likelihood-ratio test of nested models that were fitted to the same rows.

    Where the dispersion is estimated, the drop in deviance is divided by the larger model's, as in R.
    Mixed models are compared by maximum likelihood, as lme4's `anova` does.
    The result has `statistic`, `df` and `pvalue`.
    """
    inner, outer = (_testable(model, Feature.LR_TEST) for model in (small, large))
    families = [_given_part(record) for record in (inner, outer)]
    if families[0] != families[1]:
        raise SpecError(
            f"The models are not nested: one has the family {families[0]}, and the other {families[1]}."
        )
    _require_nested(inner.encoding, outer.encoding)
    require_same_rows(inner, outer.statistics.n_obs, outer.statistics.row_sums)
    if (offsets := [_offsets(record) for record in (inner, outer)])[0] != offsets[1]:
        both = " and ".join(" + ".join(sorted(each.elements())) or "none" for each in offsets)
        raise SpecError(f"The models are not nested: their offsets differ ({both}).")
    if outer.effect_covariances:
        gain = 2 * (_ml_loglik(outer) - _ml_loglik(inner))
        if gain < -_LAPLACE_SLACK:
            raise SpecError(
                "The larger model fits worse than the smaller, so its fit ended at a poor optimum."
            )
        return Result.of(gain, _added(outer.statistics.degrees - inner.statistics.degrees))
    gain = (
        2 * (large.loglik - small.loglik)
        if outer.method.is_theta_estimated
        else small.deviance - large.deviance
    )
    if gain < -1e-6 * small.deviance - 1e-6:
        raise SpecError(
            "The larger model fits worse than the smaller, so they were not fitted to the same rows."
        )
    return Result.of(gain / large.dispersion, _added(small.df_resid - large.df_resid))


def _ml_loglik(record: Record) -> float:
    statistics, is_reml = record.statistics, record.effect_covariances and record.family.is_quadratic
    if np.isnan(loglik := statistics.ml_loglik if is_reml else statistics.loglik):
        raise SpecError(
            "This mixed model has no maximum likelihood to compare. It needs a loglik; and if it is "
            "Gaussian, variances that this release has estimated. Use wald_test."
        )
    return loglik


def score_test(small: Model, formula: str, data: Any) -> Result:
    """Rao's score test of the terms that `formula` adds to `small`, from one pass and no second fit.

    `data` holds the rows that `small` was fitted to; its weights, offset and filter apply again.
    The result has `statistic`, `df` and `pvalue`.
    """
    record = _testable(small, Feature.SCORE_TEST)
    with session_on(record, data, _filter_of(record)) as session:
        reader = session.reader(_larger_spec(session, record, formula))
        encoding = _small_terms_first(record, reader.scan_levels(record.family))
        return with_levels_used(partial(_test_by_score, session, reader, record), encoding)


def _filter_of(record: Record) -> str | None:
    condition = record.encoding.spec.roles.get("filter")
    return condition.text if condition else None


def _larger_spec(session: Session, small: Record, formula: str) -> Spec:
    """Read the larger formula with the small model's roles, which already hold its offsets and trials."""
    ours = small.encoding.spec
    spec = session.spec(formula, {role: each.text for role, each in ours.roles.items()}, ours.missing)
    require_supported({Feature.SCORE_TEST, *features_of(spec, small.family)})
    for offset in spec.formula.offsets:
        if not _addends(offset.tree) <= _offsets(small):
            raise SpecError(f"The models are not nested: only the larger has the offset {offset}.")
    roles = rows_of_the_fit(small, session.source.columns).roles
    return replace(spec, roles=roles).with_learnt(ours.learnt)


def _small_terms_first(small: Record, large: Encoding) -> Encoding:
    """Reorder the larger model, so that the small one's columns and coefficients carry over as they are."""
    _require_nested(small.encoding, large)
    ours = small.encoding.spec.formula.terms
    added = tuple(term for term in large.spec.formula.terms if set(term) not in map(set, ours))
    spec = replace(large.spec, formula=replace(large.spec.formula, terms=ours + added))
    return replace(large, spec=spec, factors={**small.encoding.factors, **large.factors})


def _test_by_score(session: Session, reader: Reader, small: Record, encoding: Encoding) -> Result:
    family = family_for(small.family, encoding)
    with session.dataset(reader, reader.encoder(encoding, family)) as dataset:
        scaling = run(draw_sample(dataset, 0, _SCALING_ROWS, for_start=False), dataset).scaling
        objective = Objective.of(Coordinates.of(encoding, family, scaling))
        fit = Problem(objective, IRLS(), StoppingRule(0.0, sys.maxsize, dataset.is_small))
        return run(_score_test(small, fit), dataset)


def _score_test(small: Record, fit: Problem) -> Requests[Result]:
    """g' H⁻¹ g of the larger model, at the small one's estimate."""
    parameters = from_model(small, fit.objective.coordinates, even_separated=True).parameters
    here = yield from look(fit, State.at(fit.objective, parameters, small.null_channels))
    require_own_rows(small, here.model.evaluation)
    while (here := (yield from review_model(fit, here))).is_stale:
        here = yield from look(fit, here.state)
    more = (~here.state.rank.aliased).sum() - (~np.isnan(small.coefficients)).sum()
    statistic = 2 * here.model.decrease(here.model.newton("expected")) / small.statistics.dispersion
    return Result.of(statistic, _added(more))


def _testable(model: Model, test: Feature) -> Record:
    if not isinstance(model, Model):
        raise SpecError(f"Expected a fitted talglm model, not a {type(model).__name__}.")
    require_testable(test, model._record)
    return model._record


def _given_part(record: Record) -> object:
    """The family without what the fit estimated of it."""
    estimated = (
        {"shape": None}
        if hasattr(record.family, "shape")
        else {"theta": None}
        if record.method.is_theta_estimated
        else {}
    )
    return replace(record.family, **estimated)  # type: ignore[arg-type]


def _addends(node: ast.expr) -> Counter[str]:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
        return _addends(node.left) + _addends(node.right)
    return Counter([unparse(node)])


def _offsets(record: Record) -> Counter[str]:
    roles = record.encoding.spec.roles
    parts = _addends(roles["offset"].tree) if "offset" in roles else Counter()
    return parts + Counter([f"log({roles['exposure'].text})"] if "exposure" in roles else [])


def _require_nested(inner: Encoding, outer: Encoding) -> None:
    small, large = inner.spec.formula, outer.spec.formula
    if small.response != large.response:
        raise SpecError("The models are not nested: they need the same response.")

    def is_absorbed(term: Term) -> bool:
        return any({v.expression for v in term} <= {v.expression for v in group} for group in large.absorbed)

    def has_random(random: RandomTerm) -> bool:
        return any(
            set(random.group) == set(other.group)
            and {*map(frozenset, random.effects)} <= {*map(frozenset, other.effects)}
            for other in large.random
        )

    fixed = [t for t in small.terms if not any(spans(outer, other, inner, t) for other in large.terms)]
    lacking = [
        *(term_name(term) for term in (*fixed, *small.absorbed) if not is_absorbed(term)),
        *(
            f"the random effects of {term_name(random.group)}"
            for random in small.random
            if not has_random(random)
        ),
    ]
    if lacking:
        raise SpecError(f"The models are not nested: the larger lacks {lacking[0]}. Give the smaller first.")


def _added(coefficients: float) -> int:
    if coefficients < 0.5:
        raise SpecError("The larger model adds no coefficient to the smaller, so there is nothing to test.")
    return round(coefficients)
