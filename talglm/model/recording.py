"""From the solver's last state to the record of a fitted model."""

import numpy as np

from talglm.inference.covariance import covariance_of
from talglm.inference.statistics import fitted_family, statistics_of
from talglm.model.record import Method, Record
from talglm.solvers.base import Solver
from talglm.solvers.penalties import ElasticNet, Quadratic, has_lasso
from talglm.solvers.problem import Problem
from talglm.solvers.state import State


def record_of(
    problem: Problem,
    solver: Solver,
    state: State,
    errors: str,
    penalty: ElasticNet | Quadratic | None,
    *,
    is_from_arrays: bool,
) -> Record:
    """Robust `errors` take one more pass here."""
    outcome, variances = state.outcome, state.variances
    assert outcome
    assert state.census
    statistics = statistics_of(problem.family, state)
    covariance, n_clusters = covariance_of(problem, state, errors, statistics.dispersion)
    covariance = np.tril(covariance) + np.tril(covariance, -1).T  # to the bit, since a file holds only half
    coefficients = problem.coordinates.to_user @ outcome.parameters[: len(state.aliased)]
    kept = slice(int(problem.family.estimates_theta), None)  # theta is the family's, and no coefficient
    effects, covariances = [], []
    for g, values in enumerate(problem.predictor.split(outcome.parameters).effects):
        assert variances
        zero = variances.vanished[g]
        effects.append(np.where(zero, 0.0, values))
        covariances.append(np.where(zero | zero[:, None], 0.0, variances.covariances[g]))
    method = Method(
        solver=solver.name,
        is_exact=solver.is_exact,
        trouble=outcome.trouble,
        covariance="none" if has_lasso(penalty) else errors,
        n_clusters=n_clusters,
        penalty=str(penalty or ""),
        is_theta_estimated=problem.family.estimates_theta,
        is_from_arrays=is_from_arrays,
    )
    return Record(
        encoding=problem.coordinates.encoding,
        family=fitted_family(problem.family, state),
        basis=problem.predictor.basis,
        coefficients=np.where(state.aliased, np.nan, coefficients)[kept],
        covariance=covariance[kept, kept],
        separated=state.separated[kept],
        null_channels=state.null.channels[kept],
        statistics=statistics,
        method=method,
        missing=state.census.missing,
        history=tuple(problem.dataset.runner.history),
        effects=tuple(effects),
        effect_covariances=tuple(covariances),
    )
