"""Plans which rows a pass is to keep, from their leverages under the curvature that is known so far."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular

from talglm._types import Array
from talglm.kernels.reducers.importance import N_PROBES, ImportanceDraw, Leverages
from talglm.optimize.linalg.cholesky import Cholesky
from talglm.optimize.objective.evaluation import Evaluation
from talglm.optimize.objective.quadratic import QuadraticModel

_RIDGE = 0.01  # of one row, for each column: a level that has not been seen then has a great leverage


@dataclass(frozen=True)
class DrawPlan:
    """The memory of a corrected fit: how the coming pass, or its coming stage, draws the rows to keep."""

    draw: ImportanceDraw
    metrics: tuple[Array, ...]  # for each stage so far, the matrix G that gave its rows leverages x' G⁻¹ x
    failures: int = 0  # passes in a row whose corrected loss had no minimum that could be found

    @classmethod
    def of(cls, model: QuadraticModel, share: float, number: int = 1, *, sums_meat: bool) -> "DrawPlan":
        """Plan to keep this share of the rows, by the model's curvature. `number` counts the fit's draws."""
        evaluation, objective = model.evaluation, model.objective
        metric = metric_of(model)
        seed = (objective.seed, number)
        leverages = leverages_of(evaluation, np.diag(metric), Cholesky.of(metric, model.frozen), seed)
        pearson_weight = 0.0
        if objective.family.has_dispersion:
            pearson_weight = evaluation.weight / (evaluation.dispersion() * evaluation.summary.rows)
        return cls(ImportanceDraw(leverages, share, pearson_weight, 0, seed, sums_meat), (metric,))

    def for_next_pass(self, model: QuadraticModel, share: float) -> "DrawPlan":
        """Plan a fresh draw for another pass."""
        _, number = self.draw.seed
        return DrawPlan.of(model, share, number + 1, sums_meat=self.draw.sums_meat)

    def for_next_stage(self, model: QuadraticModel, share: float) -> "DrawPlan":
        """Plan a fresh draw for another stage of the same pass."""
        fresh = self.for_next_pass(model, share)
        return DrawPlan(replace(fresh.draw, stage=len(self.metrics)), self.metrics + fresh.metrics)

    def with_share(self, share: float) -> "DrawPlan":
        """Keep another share of the rows, by the same leverages."""
        return replace(self, draw=replace(self.draw, share=share))


def metric_of(model: QuadraticModel) -> Array:
    """Return G, the (fixed, fixed) penalised information with a small ridge, which is always invertible."""
    evaluation = model.evaluation
    ridge = _ridge(evaluation) * evaluation.positive_magnitudes**2
    return model.penalty.added_to(evaluation.curvature("expected").fixed) + np.diag(ridge)


def leverages_of(
    evaluation: Evaluation, diagonal: Array, factor: Cholesky, seed: tuple[int, int]
) -> Leverages:
    """Return what estimates each row's x' H⁻¹ x cheaply, given the diagonal of H and its factor."""
    coordinates, layout = evaluation.objective.coordinates, evaluation.objective.layout
    n_ancillary = layout.family.n_parameters
    shape = layout.family.n_predictors, layout.scaling.width
    probes = _probes(factor, layout.n_fixed, seed)[n_ancillary:].reshape(*shape, N_PROBES).transpose(0, 2, 1)
    weights = diagonal[n_ancillary:].reshape(shape)

    # A base level has the weight that its term's columns leave. A term with a slope has no such level.
    has_slope = [bool(run.numeric) for run in coordinates.encoding.runs if run.codings]
    base_weights = evaluation.weight - np.array([weights[0, span].sum() for span in coordinates.factor_spans])
    base_weights = np.where(has_slope, np.inf, np.maximum(base_weights, _ridge(evaluation)))

    if layout.family.estimates_theta:  # which takes its information from all rows alike, in whatever units
        of_ancillary = 1 / evaluation.weight
    else:
        units = np.eye(layout.n_fixed, n_ancillary)
        of_ancillary = float(np.vdot(units, factor.solve(units)))
    return Leverages(probes, weights**-0.5, base_weights**-0.5, of_ancillary)


def _probes(factor: Cholesky, n_fixed: int, seed: tuple[int, int]) -> Array:
    """Return a (fixed, probes) matrix P for which P P' is H⁻¹ on average.

    With H = U'U, it is U⁻¹Z for a random Z; or U⁻¹ itself, if there are no more parameters than probes.
    """
    size = len(factor.upper)
    if size <= N_PROBES:
        directions = np.eye(size, N_PROBES)
    else:
        directions = np.random.default_rng(seed).standard_normal((size, N_PROBES)) / np.sqrt(N_PROBES)
    probes = np.zeros((n_fixed, N_PROBES))
    probes[factor.free] = solve_triangular(factor.upper, directions) / factor.scale[:, None]
    return probes


def _ridge(evaluation: Evaluation) -> float:
    return _RIDGE * evaluation.weight / evaluation.summary.rows
