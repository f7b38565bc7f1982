"""Which rows a pass is to keep: their leverages, under the curvature that is known so far."""

import numpy as np
from scipy.linalg import solve_triangular

from talglm._types import Array
from talglm.kernels.reducers.importance import N_PROBES, ImportanceDraw, Leverages
from talglm.optimize.linalg.cholesky import Cholesky
from talglm.optimize.objective.evaluation import Evaluation
from talglm.optimize.objective.quadratic import QuadraticModel
from talglm.optimize.solver import Memory

_RIDGE = 0.01  # of one row, for each column: a level that has not been seen then has a great leverage


def planned(model: QuadraticModel, before: Memory, share: float, *, is_same_pass: bool = False) -> Memory:
    """The draw for the next pass or stage; and for each stage of that pass, the metric of its leverages."""
    here, objective, metric = model.evaluation, model.objective, metric_of(model)
    earlier = before["metrics"] if is_same_pass else ()
    seed = (objective.seed, before["draw"].seed[1] + 1 if before else 1)
    leverages = leverages_of(here, np.diag(metric), Cholesky.of(metric, model.frozen), seed)
    pearson_weight = objective.family.has_dispersion * here.weight / (here.dispersion() * here.summary.rows)
    draw = ImportanceDraw(leverages, share, pearson_weight, len(earlier), seed)
    return {"draw": draw, "metrics": (*earlier, metric)}


def metric_of(model: QuadraticModel) -> Array:
    here = model.evaluation
    sizes = here.positive_magnitudes
    return model.penalty.added_to(here.curvature("expected").fixed) + np.diag(_ridge(here) * sizes**2)


def leverages_of(here: Evaluation, diagonal: Array, factor: Cholesky, seed: tuple[int, int]) -> Leverages:
    """With H = U'U, the probes are U⁻¹z for random z; or, if there are no more parameters than that, U⁻¹."""
    coordinates, layout, size = here.objective.coordinates, here.objective.layout, len(factor.upper)
    random = np.random.default_rng(seed).standard_normal((size, N_PROBES)) / np.sqrt(N_PROBES)
    whitened = solve_triangular(factor.upper, np.eye(size, N_PROBES) if size <= N_PROBES else random)
    probes, own = np.zeros((layout.n_fixed, N_PROBES)), layout.family.n_parameters
    probes[factor.free] = whitened / factor.scale[:, None]
    shape = layout.family.n_predictors, layout.scaling.width
    by_predictor = probes[own:].reshape(*shape, N_PROBES).transpose(0, 2, 1)
    weights = diagonal[own:].reshape(shape)
    # A base level has the weight that its term's columns leave. A term with a slope has no such level.
    has_slope = [bool(run.numeric) for run in coordinates.encoding.runs if run.codings]
    left = here.weight - np.array([weights[0, span].sum() for span in coordinates.factor_spans])
    left = np.where(has_slope, np.inf, np.maximum(left, _ridge(here)))
    # Theta takes its information from all rows alike, whatever units that is in.
    units = np.eye(layout.n_fixed, own)
    of_own = 1 / here.weight if layout.family.estimates_theta else np.vdot(units, factor.solve(units))
    return Leverages(by_predictor, weights**-0.5, left**-0.5, float(of_own))


def _ridge(here: Evaluation) -> float:
    return _RIDGE * here.weight / here.summary.rows
