"""From a solution to the record of a fitted model."""

import numpy as np

from talglm._types import Array
from talglm.formula.coding.groupings import Absorption
from talglm.inference.covariance import with_covariance
from talglm.inference.record import Method, Record
from talglm.inference.smooths import SmoothTest
from talglm.inference.statistics import fitted_family, statistics_of
from talglm.kernels.request import Requests
from talglm.optimize.linalg.cholesky import mirrored
from talglm.optimize.objective.objective import Objective
from talglm.optimize.objective.penalties import ElasticNet, Quadratic, has_lasso
from talglm.optimize.solution import Solution
from talglm.optimize.solver import Solver


def record_of(
    objective: Objective,
    solver: Solver,
    solution: Solution,
    cov: str,
    penalty: ElasticNet | Quadratic | None,
    tol: float,
    *,
    is_from_arrays: bool,
) -> Requests[Record]:
    """Robust standard errors take one more pass here."""
    coordinates, family, rank = objective.coordinates, objective.family, solution.rank
    sets = [group.correlation_sets for group in coordinates.encoding.random_groups]
    statistics = statistics_of(family, solution, sum(int(np.triu(np.equal.outer(s, s)).sum()) for s in sets))
    estimate = yield from with_covariance(objective, solution, cov, statistics.dispersion, tol)
    solution, covariance, n_clusters = estimate
    parameters = solution.point.parameters
    coefficients = coordinates.to_user @ parameters[: len(rank.aliased)]
    kept = slice(int(family.estimates_theta), None)  # theta is the family's, and no coefficient
    covariances = solution.variances.covariances if solution.variances else ()
    effects, directions = coordinates.effects_to_user(parameters), rank.null_directions
    if absorption := coordinates.encoding.absorption:
        effects = _against_bases(effects, absorption)
        directions = _with_overlaps(objective, absorption, directions)
    for values, each in zip(effects, covariances, strict=False):
        values[:, np.diag(each) == 0] = 0.0
    tests = [
        SmoothTest.of(
            fit,
            coefficients[at],
            covariance[np.ix_(at, at)] * np.outer(coordinates.scale[at], coordinates.scale[at]),
            statistics.df_resid if family.has_dispersion else None,
        )
        for fit, (_, at, _) in zip(solution.smooths, coordinates.smooths, strict=False)
    ]
    method = Method(
        solver=solver.name,
        is_exact=solver.is_exact,
        trouble=solution.trouble,
        covariance="none" if has_lasso(penalty) else cov,
        n_clusters=n_clusters,
        penalty=str(penalty or ""),
        is_theta_estimated=family.estimates_theta,
        is_from_arrays=is_from_arrays,
    )
    return Record(
        encoding=coordinates.encoding,
        family=fitted_family(family, solution),
        scaling=objective.layout.scaling,
        coefficients=np.where(rank.aliased, np.nan, coefficients)[kept],
        covariance=mirrored(covariance)[kept, kept],  # to the bit, since a file holds only half
        separated=solution.separated[kept],
        null_channels=solution.null.channels[kept],
        statistics=statistics,
        method=method,
        missing=solution.summary.missing,
        history=tuple(objective.history),
        effects=tuple(effects),
        effect_covariances=covariances,
        sensitivities=tuple(() if solution.sensitivities is None else map(mirrored, solution.sensitivities)),
        null_directions=tuple(() if directions is None else directions[:, kept]),
        smooths=tuple(tests),
    )


def _against_bases(effects: list[Array], absorption: Absorption) -> list[Array]:
    """The same fit, in which each later grouping's first level in each component is zero, as in fixest."""
    for later, overlap in reversed([*enumerate(absorption.overlaps, 1)]):
        bases = effects[later][np.unique(overlap.of_later, return_index=True)[1]]
        effects[later] -= bases[overlap.of_later]
        effects[overlap.earlier] += bases[overlap.of_earlier]
    return effects


def _with_overlaps(objective: Objective, absorption: Absorption, directions: Array | None) -> Array | None:
    """With a null direction that moves any row whose levels are in different components."""
    if all(overlap.count == 1 for overlap in absorption.overlaps):
        return directions
    direction, random = np.zeros(objective.layout.size), np.random.default_rng(0)
    effects = objective.layout.split(direction).effects
    for later, overlap in enumerate(absorption.overlaps, 1):
        constants = random.permutation(overlap.count)[:, None]
        effects[later][:] += constants[overlap.of_later]
        effects[overlap.earlier][:] -= constants[overlap.of_earlier]
    return np.vstack([direction, *(() if directions is None else directions)])
