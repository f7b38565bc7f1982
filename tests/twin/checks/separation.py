"""What talglm must say and give where there is no finite optimum."""

from contextlib import suppress
from dataclasses import replace

import talglm
from twin.checks.pair import TWICE_TOL, assert_close, require
from twin.reference import covariances, separation
from twin.reference.errors import NoAnswerError
from twin.reference.families import QuasiBinomial
from twin.reference.fit import set_up_on, solve

EXACT = 1e-14  # a mean deviance that is only rounding


def check_separation(setup, model, warned):
    """Require a warning; and in a family with one predictor, the right names and the other estimates."""
    family = setup.problem.family
    if family.link == "log" and isinstance(family, QuasiBinomial) and not model.converged:
        raise NoAnswerError("no optimum inside the link's domain")
    is_said = model.separated or any(issubclass(each.category, talglm.SeparationWarning) for each in warned)
    require(is_said, "separation is not named", f"{[str(each.message) for each in warned]}\n{model.table()}")
    if family.has_classes or setup.spec.is_penalised:
        return
    is_kept = ~separation.separated_rows(setup.problem)
    is_loose = separation.undetermined(setup.problem, is_kept)[setup.is_reported]
    loose = {name for name, is_it in zip(setup.names, is_loose, strict=True) if is_it}
    require(set(model.separated) == loose, "separated names", f"{model.separated}, not {sorted(loose)}")
    if is_kept.any() and family.is_convex:
        with suppress(NoAnswerError):
            check_the_rest(setup, model, is_kept)


def check_the_rest(setup, model, is_kept):
    """Require the coefficients that are not separated, and their errors, to be those of the other rows."""
    spec = replace(setup.spec, cov="classical", cluster_by=())
    rest = solve(set_up_on(spec, setup.rows.where(is_kept), setup.design, setup.problem.family))
    if rest.family.has_dispersion and rest.deviance < EXACT * rest.rows.total_weights.sum():
        raise NoAnswerError("the other rows are fitted exactly, so there are no standard errors to be within")
    if rest.df_resid > 0:
        require(model.converged, "not converged beside separation")
        se = covariances.standard_errors(rest.contrasts, covariances.covariance(rest))
        is_compared = rest.coef.notna() & ~rest.coef.index.isin(model.separated)
        found, expected = model.coef[rest.names][is_compared], rest.coef[is_compared]
        assert_close("coef beside separation", found, expected, TWICE_TOL * se[is_compared])
        if setup.spec.cov == "classical" and not (setup.spec.cluster_by or rest.family.has_dispersion):
            errors = model.se[rest.names][is_compared]  # an estimated dispersion would count all the rows
            assert_close("se beside separation", errors, se[is_compared], TWICE_TOL * se[is_compared])
