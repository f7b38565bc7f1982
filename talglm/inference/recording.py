"""From a solution to the record of a fitted model."""

from dataclasses import replace

import numpy as np

from talglm._types import Array
from talglm.formula.coding.groupings import Absorption
from talglm.formula.notation.terms import term_name
from talglm.inference.covariance import Estimate, is_robust, with_covariance
from talglm.inference.record import Constrained, Method, Record
from talglm.inference.smooths import SmoothTest
from talglm.inference.statistics import Statistics, fitted_family, statistics_of
from talglm.kernels.request import Requests
from talglm.optimize.linalg.cholesky import mirrored
from talglm.optimize.objective.coordinates import Coordinates
from talglm.optimize.objective.objective import Objective
from talglm.optimize.objective.penalties import UsersPenalty, has_lasso
from talglm.optimize.solution import Solution
from talglm.optimize.solver import Solver

_VISIBLE = 0.03  # of a coefficient


def record_of(
    objective: Objective,
    solver: Solver,
    solution: Solution,
    cov: str,
    penalty: UsersPenalty,
    tol: float,
    *,
    is_from_arrays: bool,
) -> Requests[Record]:
    """Return the record of the fitted model. Robust standard errors may take one more pass here."""
    coordinates, family, rank = objective.coordinates, objective.family, solution.rank
    statistics = statistics_of(family, solution, _count_covariances(coordinates))
    estimate = yield from with_covariance(objective, solution, cov, statistics.dispersion, tol)
    solution, covariance, n_clusters = estimate
    coefficients, constrained = _coefficients(objective, solution)
    kept = slice(int(family.estimates_theta), None)  # theta is the family's, and no coefficient
    effects, directions = _effects_and_null_directions(objective, solution)
    tests = _smooth_tests(objective, estimate, statistics, is_sandwich=is_robust(cov))
    sensitivities = () if solution.sensitivities is None else tuple(map(mirrored, solution.sensitivities))
    variances = solution.variances
    method = Method(
        solver=solver.name,
        is_exact=solver.is_exact,
        trouble=solution.trouble,
        covariance="none" if has_lasso(penalty) else cov,
        n_clusters=n_clusters,
        penalty=str(penalty or ""),
        is_theta_estimated=family.estimates_theta,
        is_from_arrays=is_from_arrays,
        nagq=variances.nagq if variances else 0,
        reml=variances is None or variances.is_restricted or not family.is_quadratic,
    )
    # A model does not remember which columns were sparse, since new rows may come in any form.
    numbers_at = np.union1d(objective.layout.scaling.dense_at, coordinates.sparse_at)
    record = Record(
        encoding=coordinates.encoding,
        family=fitted_family(family, solution),
        scaling=objective.layout.scaling.with_dense(numbers_at),
        coefficients=np.where(rank.aliased, np.nan, coefficients)[kept],
        covariance=mirrored(covariance)[kept, kept],  # to the bit, since a file holds only half
        separated=solution.separated[kept],
        null_channels=solution.null.channels[kept],
        statistics=statistics,
        method=method,
        missing=solution.summary.missing,
        history=tuple(objective.history),
        effects=tuple(effects),
        effect_covariances=variances.covariances if variances else (),
        sensitivities=sensitivities,
        null_directions=() if directions is None else tuple(directions[:, kept]),
        smooths=tuple(tests),
        constrained=constrained,
        smoothness=tuple(float(sp) for by_margin in solution.smoothness for sp in by_margin),
    )
    if solution.mode_bias is None:
        return record
    return _with_mode_bias(record, (coordinates.to_user @ solution.mode_bias)[kept])


def _with_mode_bias(record: Record, changes: Array) -> Record:
    """Return the record with the largest of the changes that nagq=1 would make, in standard errors.

    In tall data any change is many standard errors, so it must also be a visible share of its coefficient.
    """
    errors = record.standard_errors
    is_visible = (np.abs(changes) > _VISIBLE * np.abs(record.coefficients)) & (errors > 0)
    largest = np.abs(changes[is_visible] / errors[is_visible]).max(initial=0.0)
    return replace(record, statistics=replace(record.statistics, mode_bias=float(largest)))


def _coefficients(objective: Objective, solution: Solution) -> tuple[Array, Constrained]:
    """Return the estimate in the user's units, exactly on any bounds that it has reached; and those."""
    coordinates, face = objective.coordinates, solution.face
    coefficients = coordinates.to_user @ solution.point.parameters[: coordinates.layout.n_fixed]
    directions = objective.constraints.directions(coordinates.encoding.spec)
    given = Constrained(str(objective.constraints), monotone=tuple(map(term_name, directions)))
    if objective.bounds is None or face is None:
        return coefficients, given
    bounds = objective.constraints.on_coefficients(coordinates)
    # The last step of robust errors, which is far within their tolerance, does not look at the other bounds.
    tight = bounds[face.is_tight | (bounds.slack(coefficients) < 0)]
    is_involved = abs(tight.rows).sum(axis=0) > 0
    is_held = is_involved & face.holds(coordinates.to_user)
    names = np.array(coordinates.names, object)
    held, tied = tuple(names[is_held]), tuple(names[is_involved & ~is_held])
    return tight.snapped(coefficients), replace(given, held=held, tied=tied)


def _count_covariances(coordinates: Coordinates) -> int:
    """Return how many distinct variances and covariances the random effects have."""
    count = 0
    for group in coordinates.encoding.random_groups:
        may_be_correlated = np.equal.outer(group.correlation_sets, group.correlation_sets)
        count += int(np.triu(may_be_correlated).sum())
    return count


def _effects_and_null_directions(
    objective: Objective, solution: Solution
) -> tuple[list[Array], Array | None]:
    """Return each grouping's effects as they are reported, and the directions that move no row of the fit."""
    effects = objective.coordinates.effects_to_user(solution.point.parameters)
    directions = solution.rank.null_directions
    absorption = objective.coordinates.encoding.absorption
    if absorption:
        effects = _against_bases(effects, absorption)
        directions = _with_overlaps(objective, absorption, directions)
    if solution.variances:
        of_random = effects[len(objective.layout.absorbed) :]
        for by_level, covariance in zip(of_random, solution.variances.covariances, strict=False):
            by_level[:, np.diag(covariance) == 0] = 0.0  # the fit had a tiny variance in the place of zero
    return effects, directions


def _smooth_tests(
    objective: Objective, estimate: Estimate, statistics: Statistics, *, is_sandwich: bool
) -> list[SmoothTest]:
    """Return each smooth's test.

    The test needs a covariance that allows for the bias of smoothing, as a posterior one does. So a sandwich
    gets the prior's mean square of that bias added, φ B P B, as in mgcv. B is the inverse and P the penalty.
    """
    solution, coordinates = estimate.solution, objective.coordinates
    # The clusters' scores add up to zero, so G of them have G − 1 degrees of freedom.
    of_errors = estimate.n_clusters - 1 if estimate.n_clusters else statistics.df_resid
    df_resid = of_errors if objective.family.has_dispersion else None
    tests = []
    for fit, smooth in zip(solution.smooths, coordinates.smooths, strict=False):
        columns = smooth.columns
        covariance = estimate.covariance[np.ix_(columns, columns)]
        if is_sandwich:
            assert solution.inverse is not None
            rows = solution.inverse[columns]
            covariance += statistics.dispersion * (rows @ solution.penalty(objective).quadratic) @ rows.T
        if estimate.n_clusters and fit.rank > of_errors:
            covariance[:] = np.nan  # too few clusters for so many directions
        scale = coordinates.scale[columns]
        coefficients = solution.point.parameters[columns] * scale
        tests.append(SmoothTest.of(fit, coefficients, covariance * np.outer(scale, scale), df_resid))
    return tests


def _against_bases(effects: list[Array], absorption: Absorption) -> list[Array]:
    """Return absorbed effects with the same fit, in which later groupings have base levels, as in fixest.

    In each connected component, a later grouping's first level becomes zero. An earlier one makes up for it.
    """
    for later, overlap in reversed([*enumerate(absorption.overlaps, 1)]):
        bases = effects[later][np.unique(overlap.of_later, return_index=True)[1]]
        effects[later] -= bases[overlap.of_later]
        effects[overlap.earlier] += bases[overlap.of_earlier]
    return effects


def _with_overlaps(objective: Objective, absorption: Absorption, directions: Array | None) -> Array | None:
    """Return the null directions, with one that moves any row whose levels are in different components."""
    if all(overlap.count == 1 for overlap in absorption.overlaps):
        return directions
    random = np.random.default_rng(0)
    direction = np.zeros(objective.layout.unpenalised.size)
    effects = objective.layout.unpenalised.split(direction).effects
    for later, overlap in enumerate(absorption.overlaps, 1):
        constants = random.permutation(overlap.count)[:, None]
        effects[later][:] += constants[overlap.of_later]
        effects[overlap.earlier][:] -= constants[overlap.of_earlier]
    return np.vstack([direction] if directions is None else [direction, directions])
