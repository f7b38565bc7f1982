"""What talglm must say and give where there is no finite optimum."""

from dataclasses import replace

import numpy as np

import talglm
from twin.checks.pair import TWICE_TOL, assert_close, require
from twin.reference import covariances, separation
from twin.reference.errors import NoAnswerError
from twin.reference.fit import set_up_on, solve


def check_separation(setup, model, warned):
    """Require a warning; and in a family with one predictor, the right names and the other estimates."""
    is_said = model.separated or any(issubclass(each.category, talglm.SeparationWarning) for each in warned)
    require(is_said, "separation is not named", f"{[str(each.message) for each in warned]}\n{model.table()}")
    if setup.problem.family.has_classes or setup.spec.is_penalised:
        return
    is_kept = ~separation.separated_rows(setup.problem)
    is_loose = separation.undetermined(setup.problem, is_kept)[setup.is_reported]
    loose = {name for name, is_it in zip(setup.names, is_loose, strict=True) if is_it}
    require(set(model.separated) == loose, "separated names", f"{model.separated}, not {sorted(loose)}")
    if not is_kept.any():
        return
    try:
        spec = replace(setup.spec, cov="classical", cluster_by=())
        rest = solve(set_up_on(spec, setup.rows.where(is_kept), setup.design, setup.problem.family))
    except NoAnswerError:
        return
    if rest.df_resid > 0:
        require(model.converged, "not converged beside separation")
        se = covariances.standard_errors(rest.contrasts, covariances.covariance(rest))
        is_compared = ~is_loose & ~np.isnan(rest.coef)
        found, expected = model.coef[rest.names][is_compared], rest.coef[is_compared]
        assert_close("coef beside separation", found, expected, TWICE_TOL * se[is_compared])
