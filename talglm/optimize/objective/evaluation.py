"""The loss and its derivatives at one point, from one pass."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from talglm._types import TINY, Array
from talglm.families.exponential import Exponential
from talglm.kernels.design import DesignReducer
from talglm.kernels.layout import Parts
from talglm.kernels.reducers.derivatives import EXPECTED, TOTALS, Derivatives, vector_of
from talglm.kernels.reducers.whitening import WhitenedDerivatives
from talglm.kernels.request import Requests
from talglm.kernels.sums import Sums
from talglm.optimize.objective.curvature import Curvature, Gram, Root, Whitened, take_curvature
from talglm.optimize.objective.data_summary import DataSummary
from talglm.optimize.objective.objective import Objective

_LEAST_DISPERSION = 1e-22  # of the response's mean square: residuals in its eleventh digit are rounding
_OVERSHOOT = 1.000001  # least squares can lose all of its loss, but for rounding; more takes too long a step


def evaluate(
    objective: Objective, asked: Derivatives, summary: DataSummary | None = None, *extra: DesignReducer
) -> Requests["Evaluation"]:
    """Make one pass, and return what was `asked`. Without a `summary` of the data, the pass sums one too."""
    asked = asked.without_repeats()
    reducers: list[DesignReducer] = [asked]
    if not summary:
        reducers += objective.summarising
    if asked.request.curvatures:
        purpose = "curvature"
    elif asked.request.draw:
        purpose = "draw"
    else:
        purpose = "gradient"
    sums = yield from objective.reduce([*reducers, *extra], purpose)
    summarise = DataSummary.of if objective.sample else DataSummary.for_fitting
    return Evaluation(objective, asked, sums, summary or summarise(objective.coordinates, sums))


@dataclass(frozen=True)
class Evaluation:
    """What one pass summed at `asked.parameters`, without any penalty.

    A curvature is named "expected" (Fisher's information), "observed" (the Hessian) or "bound" (a matrix that
    no Hessian of the family exceeds).
    """

    objective: Objective
    asked: Derivatives
    sums: Sums
    summary: DataSummary
    _curvatures: dict[str, Curvature] = field(default_factory=dict)

    def at(self, parameters: Array) -> "Evaluation":
        """Return this evaluation for other parameters, which must fit every row the same."""
        return replace(self, asked=replace(self.asked, parameters=parameters))

    def with_expected_curvature(self, matrix: Array) -> "Evaluation":
        """Return the evaluation as if its pass had summed this matrix as the expected information."""
        asked = replace(self.asked, request=EXPECTED, by_qr=False)
        return replace(self, asked=asked, _curvatures={"expected": Gram(matrix)})

    def in_whitened_columns(self) -> "Evaluation":
        """Return a pass in whitened columns as a plain pass over a model with those columns.

        The whitening must leave the effects alone, as it does random ones.
        """
        asked = self.asked
        assert isinstance(asked, WhitenedDerivatives)
        curvatures: dict[str, Curvature] = {}
        for name in asked.request.curvatures:
            curvature = self.curvature(name)
            assert isinstance(curvature, Whitened)
            curvatures[name] = curvature.inner
        sums = Sums(self.sums)
        for name in {"gradient", "laplace"} & sums.keys():
            sums[name] = asked.whitening.triangle.T @ sums[name]
        plain = Derivatives(asked.layout, asked.whitening.from_model(asked.parameters), asked.request)
        return replace(self, asked=plain, sums=sums, _curvatures=curvatures)

    def added_to(self, other: "Evaluation") -> "Evaluation":
        """Return the sum of this evaluation and the other's quadratic model, at this one's parameters."""
        if not self.is_valid:
            return self
        loss, gradient, matrices = other.expanded(self.asked.parameters)
        sums = Sums(self.sums)
        sums.add("loss", loss)
        sums.add("gradient", gradient)
        trials = self.asked.trial_steps
        if trials:
            points = self.asked.parameters + np.outer(trials.lengths - 1, trials.step)
            sums.add("trial steps", np.array([other.expanded(point)[0] for point in points]))
        for name in TOTALS & sums.keys():
            sums.add(name, other.sums[name])
        curvatures: dict[str, Curvature] = {
            name: Gram(self.curvature(name).fixed + matrices[name]) for name in self.asked.request.curvatures
        }
        return replace(self, sums=sums, _curvatures=curvatures)

    def expanded(self, parameters: Array) -> tuple[float, Array, dict[str, Array]]:
        """Return the quadratic model's loss, gradient and curvatures at other parameters.

        After a step d they are loss + g'd + d'Hd / 2, g + Hd and H. An estimated theta is the exception. The
        model is taken as quadratic in 1 / theta, as the loss nearly is even where log(theta) moves far. A
        move t in the log is then one of 1 − exp(−t), and the rest is the chain rule.
        """
        matrices = {name: self.curvature(name).fixed for name in self.asked.request.curvatures}
        hessian = matrices.get(self.asked.summed_as("observed"), matrices.get("expected"))
        assert hessian is not None
        step = parameters - self.asked.parameters
        has_theta = self.objective.family.estimates_theta
        if has_theta:
            shrink = np.exp(-step[0])
            step[0] = 1 - shrink
            hessian = hessian.copy()
            hessian[0, 0] += self.gradient[0]
        gradient = self.gradient + hessian @ step
        loss = float(self.loss + step @ (self.gradient + gradient) / 2)
        if has_theta:  # back to log(theta)
            scales = np.append(shrink, np.ones(len(step) - 1))
            gradient = gradient * scales
            products = np.outer(scales, scales)
            matrices = {"expected": matrices["expected"] * products, "observed": hessian * products}
            matrices["observed"][0, 0] -= gradient[0]
        return loss, gradient, matrices

    @property
    def loss(self) -> float:
        """Return the weighted sum of the rows' losses."""
        return float(self.sums["loss"])

    @property
    def weight(self) -> float:
        """Return the sum of the working weights, which are the diagonal of W in X'WX."""
        return float(self.sums["weight"])

    @property
    def counts(self) -> tuple[Array, Array] | None:
        """Return the distinct responses and their weights, or None unless the pass has tabled them all."""
        if self.sums.get("other counts", True):
            return None
        counts, weights = self.sums["counts"].compact()
        return 1.0 * counts, weights[:, 0]

    @cached_property
    def is_valid(self) -> bool:
        """Return whether every row is inside the family's domain."""
        return bool(np.isfinite(self.loss) and np.isfinite(self.sums["gradient"]).all())

    @cached_property
    def gradient(self) -> Array:
        """Return the loss's gradient, with shape (parameters,): the fixed ones, and then the effects."""
        return vector_of(self.objective.layout, self.sums, "gradient")

    @cached_property
    def magnitudes(self) -> Array:
        """Return, for each fixed parameter, about how far a unit step moves the rows that inform it."""
        return self.objective.coordinates.by_parameter(self.summary.magnitudes, 1.0)

    @property
    def positive_magnitudes(self) -> Array:
        """Return `magnitudes` with 1 for a column that is all zero, as a level's is until it is seen."""
        return np.where(self.magnitudes > 0, self.magnitudes, 1.0)

    def moves(self, step: Array) -> tuple[Parts, float, float]:
        """Return the step's parts, and about how far its dense columns and its factors move a row's eta.

        A row is in one level of each factor, so the largest move of a level counts in full, however rare the
        level. The moves of dense columns add as if independent, which whitened ones are. So do those of
        sparse columns, but only the largest, as many as one row can have. They count among the factors'.
        """
        layout = self.objective.layout
        if isinstance(self.asked, WhitenedDerivatives):
            parts = layout.split(self.asked.whitening.from_model(step))
            return parts, float(np.linalg.norm(parts.slopes * self.sums["whitened sizes"].value)), 0.0
        parts = layout.split(step)
        moves = np.abs(parts.slopes).max(axis=0) * self.summary.magnitudes
        coordinates = self.objective.coordinates
        of_factors = sum(moves[span].max() for span in coordinates.factor_spans)
        largest_first = np.sort(moves[coordinates.sparse_at])[::-1]
        of_factors += np.linalg.norm(largest_first[: self.summary.most_nonzeros])
        return parts, float(np.linalg.norm(moves[layout.scaling.dense_at])), float(of_factors)

    def has(self, curvature: str) -> bool:
        """Return whether the pass summed the curvature of that name, or one that stands for it."""
        return self.asked.summed_as(curvature) in self.asked.request.curvatures

    def curvature(self, name: str) -> Curvature:
        """Return the curvature of that name. Its parts leave the sums, since they may be gigabytes."""
        name = self.asked.summed_as(name)
        if name in self._curvatures:
            return self._curvatures[name]
        if self.asked.by_qr:
            self._curvatures[name] = Root(self.sums[name].r)
        else:
            whitening = self.asked.whitening if isinstance(self.asked, WhitenedDerivatives) else None
            self._curvatures[name] = take_curvature(self.objective.layout, self.sums, name, whitening)
        return self._curvatures[name]

    def dispersion(self, decrease: float = 0.0) -> float:
        """Return Pearson's statistic over the number of rows, once the loss has fallen by `decrease`.

        Only least squares allows for that fall. The result is for measuring steps, and is never zero.
        """
        family, summary = self.objective.family, self.summary
        if not family.has_dispersion:
            return min(summary.weight / summary.rows, 1.0)  # tiny weights must not end a fit early
        assert isinstance(family, Exponential)
        variance = float(family.variance(np.abs([summary.mean]))[0][0])
        pearson = self.sums["pearson"]
        if family.is_quadratic and 2 * decrease <= _OVERSHOOT * pearson:
            pearson = pearson - 2 * decrease
        least = _LEAST_DISPERSION * summary.response_squares / max(variance, TINY)
        return float(max(pearson, least, TINY) / summary.rows)
