"""The covariance of the estimates: from the last pass, or if robust often from one more.

The optimiser ends within `tol` classical standard errors of the optimum. Robust ones can be far smaller, as
they are for tiny shares or underdispersed counts. So the sandwich's pass also sums the gradient g, and the
estimate takes one more step, −H⁻¹g, with the H that is already known. Both include any penalty's part.

A solution that comes with its sandwich's meat is within `tol` robust errors already, and needs neither.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from talglm._types import Array
from talglm.inference.sandwich import Sandwich, adjusted, sandwich_at
from talglm.kernels.reducers.derivatives import DerivativeRequest
from talglm.kernels.reducers.whitening import WhitenedDerivatives, Whitening
from talglm.kernels.request import Requests
from talglm.optimize.linalg import lbfgs
from talglm.optimize.linalg.cholesky import Cholesky
from talglm.optimize.objective.coordinates import Coordinates
from talglm.optimize.objective.curvature import Whitened
from talglm.optimize.objective.evaluation import evaluate
from talglm.optimize.objective.objective import Objective
from talglm.optimize.solution import Solution
from talglm.optimize.solver import EXACT

KINDS = ("classical", "observed", "HC0", "HC1", "HC2", "HC3")
FROM_MEAT = ("HC0", "HC1")  # they need only Σ s s' over the rows' scores, which a corrected pass can give
_MOST_PASSES = 8  # of the sandwich; a second is rare, and each gains digits
_NEWTON_ERROR = 4.0  # times tol: how far H may be off, since the fit has moved on from where it was summed
_FISHER_ERROR = 0.5  # how far the expected information is taken to be from the loss's own curvature
_LEAST_RATIO = 1e-3  # of the largest ratio of a robust error to a classical one; less stands for zero
_ROUNDING = 1e-10  # a step that moves the linear predictor by this share of its size is rounding error


class Estimate(NamedTuple):
    """A solution with its covariance, which is in the solver's coordinates."""

    solution: Solution
    covariance: Array
    n_clusters: int | None = None


def is_robust(kind: str) -> bool:
    """Return whether that kind of covariance is a sandwich."""
    return kind.startswith("HC") or kind == "cluster"


def with_covariance(
    objective: Objective, solution: Solution, kind: str, dispersion: float, tol: float
) -> Requests[Estimate]:
    """Return the estimate, within `tol` of the optimum in the standard errors of that kind."""
    bread = solution.inverse
    if bread is None or not len(bread):
        return Estimate(solution, np.full((objective.layout.n_fixed,) * 2, np.nan))
    if kind in FROM_MEAT and solution.meat is not None:
        estimate = Estimate(solution, adjusted(bread @ solution.meat @ bread, objective, solution, kind))
    elif is_robust(kind):
        estimate = yield from _robust_estimate(objective, solution, kind, tol)
    elif kind == "observed" and solution.rank.by_qr and not objective.family.is_canonical:
        inverse = yield from _observed_inverse(objective, solution, bread)
        estimate = Estimate(solution, dispersion * inverse)
    else:
        estimate = Estimate(solution, dispersion * bread)
    if solution.sampling_covariance is None:
        return estimate
    return estimate._replace(covariance=estimate.covariance + solution.sampling_covariance)


def _observed_inverse(objective: Objective, solution: Solution, expected: Array) -> Requests[Array]:
    """Return the inverse observed information, which QR cannot sum, from a pass in whitened columns."""
    if solution.inverse_root is None:  # an older checkpoint lacks it
        return expected
    root = solution.inverse_root if solution.unbounded_root is None else solution.unbounded_root
    is_free = np.asarray(root.any(axis=1))
    triangle = np.eye(len(expected))
    triangle[:, is_free] = root
    parameters = solution.point.parameters
    whitening = Whitening(triangle)
    asked = WhitenedDerivatives(objective.layout, parameters, DerivativeRequest(EXACT), whitening=whitening)
    evaluation = yield from evaluate(objective, asked, solution.summary)
    observed, fishers = evaluation.curvature("observed"), evaluation.curvature("expected")
    assert isinstance(observed, Whitened) and isinstance(fishers, Whitened)
    # In these columns the expected information and any penalty add up to the identity.
    penalised = np.eye(len(expected)) + observed.inner.fixed - fishers.inner.fixed
    root = triangle @ Cholesky.of(penalised, ~is_free).inverse_root
    if solution.face is not None:
        root = solution.face.restricted(root)
    return np.asarray(root @ root.T)


def _robust_estimate(objective: Objective, solution: Solution, kind: str, tol: float) -> Requests[Estimate]:
    """Take the step that the sandwich's pass shows, and sum the sandwich again if that step was long."""
    sandwich = yield from _penalised_sandwich(objective, solution, kind)
    if solution.trouble or solution.sampling_covariance is not None:  # it does not claim to be the optimum
        return Estimate(solution, sandwich.covariance, sandwich.n_clusters)
    secants: tuple[lbfgs.Pair, ...] = ()
    for passes in range(1, _MOST_PASSES + 1):
        step = lbfgs.direction(sandwich.gradient, secants, partial(_times_inverse, solution))
        if objective.family.estimates_theta:  # the deviances are those at this theta
            step[0] = 0.0
        is_last = _error_after(objective, solution, sandwich, step, tol) <= tol
        solution = _after_step(solution, step)
        if is_last or passes == _MOST_PASSES:
            break
        before = sandwich
        sandwich = yield from _penalised_sandwich(objective, solution, kind)
        secants = lbfgs.remember(secants, (step, sandwich.gradient - before.gradient))
    if not is_last:
        trouble = "the steps do not settle within tol robust standard errors; raise tol"
        solution = replace(solution, trouble=trouble)
    return Estimate(solution, sandwich.covariance, sandwich.n_clusters)


def _penalised_sandwich(objective: Objective, solution: Solution, kind: str) -> Requests[Sandwich]:
    """Return the sandwich, with the penalty's gradient added to the loss's.

    The penalty is the same in every sample, so it is in the bread and not in the scores.
    """
    sandwich = yield from sandwich_at(objective, solution, kind)
    of_penalty = solution.penalty(objective).gradient(solution.point.parameters)[: objective.layout.n_fixed]
    return sandwich._replace(gradient=sandwich.gradient + of_penalty)


def _times_inverse(solution: Solution, gradient: Array) -> Array:
    """Return H⁻¹ gradient. Where columns nearly cancel, only the root of H⁻¹ has the digits for that."""
    if solution.inverse_root is not None:
        return np.asarray(solution.inverse_root @ (solution.inverse_root.T @ gradient))
    return np.asarray(solution.inverse @ gradient)


def _after_step(solution: Solution, step: Array) -> Solution:
    """Return the solution after a step in the fixed parameters, which any absorbed effects follow."""
    change = np.concatenate([step, *(projection @ step for projection in solution.projections)])
    return replace(solution, point=replace(solution.point, parameters=solution.point.parameters + change))


def _error_after(
    objective: Objective, solution: Solution, sandwich: Sandwich, step: Array, tol: float
) -> float:
    """Return the larger error that the step leaves: the estimate's, or its standard errors' as a share.

    The first is the step's length times the error of H. The second comes from scores that were taken before
    the step: each moves by that length over the root of their number.
    """
    family, coordinates = objective.family, objective.coordinates
    magnitudes = coordinates.by_parameter(solution.summary.magnitudes, 1.0)
    size = np.abs(solution.point.parameters[: len(step)]) @ magnitudes + family.is_eta_unitless
    if family.is_quadratic or np.abs(step) @ magnitudes <= _ROUNDING * size:
        return 0.0
    of_curvature = min(_NEWTON_ERROR * tol, 1.0) if family.is_canonical else _FISHER_ERROR
    n_scores = sandwich.n_clusters or max(solution.summary.rows / len(step), 1.0)
    return _length_in_errors(coordinates, solution, sandwich, step) * max(of_curvature, float(n_scores**-0.5))


def _length_in_errors(coordinates: Coordinates, solution: Solution, sandwich: Sandwich, step: Array) -> float:
    """Return the most that the step moves a coefficient, in its robust standard errors."""
    to_user = coordinates.to_user.multiply(1 / coordinates.scale[:, None]).tocsr()  # a unit could underflow
    classical, robust = (
        np.sqrt(np.abs(to_user.multiply(to_user @ covariance).sum(axis=1)))
        for covariance in (solution.inverse, sandwich.covariance)
    )
    is_measured = (classical > 0) & (robust > 0) & ~solution.separated
    # A coefficient whose rows are fitted exactly has a robust error of zero, which no step can be within.
    least = _LEAST_RATIO * np.max(robust[is_measured] / classical[is_measured], initial=0.0) * classical
    return float(
        np.max(np.abs(to_user @ step)[is_measured] / np.maximum(robust, least)[is_measured], initial=0.0)
    )
