"""What a refit keeps of one file, in place of its rows.

A stage of a pass draws its rows by their leverages among all the rows. But nobody knows yet which other files
a summary will be added to. So its rows are drawn by their leverages within the file, which others only lower.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from talglm._types import TINY, Array
from talglm.kernels.design import Design, gram_of
from talglm.kernels.reducers.derivatives import DerivativeRequest, Derivatives
from talglm.kernels.reducers.importance import Kept
from talglm.kernels.reducers.information import take_information
from talglm.kernels.reducers.row_summary import NullSums, SpreadSums, SummarySums
from talglm.kernels.sums import Largest, Sums
from talglm.optimize.correction.kept_rows import DrawPlan
from talglm.optimize.objective.coordinates import Coordinates
from talglm.optimize.objective.data_summary import DataSummary
from talglm.optimize.objective.evaluation import Evaluation
from talglm.optimize.objective.objective import Objective
from talglm.optimize.objective.quadratic import QuadraticModel
from talglm.optimize.solver import EXACT

PRODUCTS = "products"  # the matrix Σ w x x' over the columns, from which their spreads follow in any coding


class Position(NamedTuple):
    """Where the next file is to be read."""

    parameters: Array
    null_channels: Array  # of the model without predictors
    n_draws: int  # that came before, so that each has a seed of its own


class Contents(NamedTuple):
    """What a model's summaries hold, beside the quadratic model and the totals."""

    share: float  # of the rows, that are kept; least squares needs none
    has_meat: bool  # of a sandwich
    has_spreads: bool  # of the columns, for a standardised penalty


@dataclass(frozen=True)
class FileSummary:
    """One file's quadratic model at one point, its totals, and an importance sample of its rows."""

    parameters: Array  # where it was read
    null_channels: Array  # likewise, for the model without predictors
    sums: Sums  # those of a first pass; but the null model's are less what the kept rows make of them
    matrices: dict[str, Array]  # each curvature by its name, and any "meat" and `PRODUCTS`
    kept: Kept | None  # its bounds are under the file's own information

    @classmethod
    def of(cls, sums: Sums, position: Position) -> "FileSummary":
        """Return the summary from what `Summarise` has added up over a file's blocks."""
        matrices = dict(sums.pop("matrices", {}))
        kept = sums.pop("kept", None)
        if kept:
            kept = _in_metric_times(kept, sums["weight"])
        return cls(position.parameters, position.null_channels, sums, matrices, kept)

    @property
    def has_rows(self) -> bool:
        """Whether the model uses any of the file's rows."""
        return "loss" in self.sums

    @property
    def is_valid(self) -> bool:
        """Whether all its rows were inside the family's domain where they were read."""
        return bool(np.isfinite(self.sums.get("loss", 0.0)))


@dataclass(frozen=True)
class Summarise:
    """The reducer that summarises a file. Each block is a stage, which draws by its own information."""

    coordinates: Coordinates
    position: Position
    contents: Contents
    seed: int

    def __call__(self, x: Design, sums: Sums) -> None:
        """Add the block's quadratic model, its totals and its kept rows."""
        layout = self.coordinates.layout
        asked = Derivatives(layout, self.position.parameters, DerivativeRequest(EXACT)).without_repeats()
        own = Sums()
        asked(x, own)
        SummarySums(layout)(x, own)
        objective = replace(Objective.of(self.coordinates), seed=self.seed)
        evaluation = Evaluation(objective, asked, own, DataSummary.of(self.coordinates, own))
        if not evaluation.is_valid:
            sums.add("loss", np.inf)
            return
        matrices = Sums({name: evaluation.curvature(name).fixed for name in sorted(asked.request.curvatures)})
        null = null_sums_at(self.coordinates, self.position.parameters, self.position.null_channels)
        null(x, own)
        own["null information"] = np.trace(own["null curvature"][1])
        if self.contents.share:
            own["kept"] = self._draw(x, evaluation)
            for block in own["kept"].blocks:
                _take_out(null, layout.scaling.design(block), own)
        if self.contents.has_meat:
            matrices["meat"] = take_information(layout, own, "meat")
        if self.contents.has_spreads:
            SpreadSums()(x, own)
            matrices[PRODUCTS] = _products(x)
        for name, value in (*own.items(), ("matrices", matrices)):
            sums.add(name, value)

    def _draw(self, x: Design, evaluation: Evaluation) -> Kept:
        """Return a block's kept rows. Their bounds are under its information per unit of weight."""
        layout, parameters = self.coordinates.layout, self.position.parameters
        share, has_meat, _ = self.contents
        plan = DrawPlan.of(QuadraticModel.of(evaluation), share, self.position.n_draws, sums_meat=has_meat)
        eta = layout.eta(x, parameters)
        derivatives = x.derivatives(layout.family, eta, layout.split(parameters).ancillary)
        plan.draw.add(evaluation.asked, x, eta, derivatives, evaluation.sums)
        return _in_metric_times(evaluation.sums.pop(("kept", 0)), 1 / max(evaluation.weight, TINY))


def null_sums_at(coordinates: Coordinates, parameters: Array, null_channels: Array) -> NullSums:
    """Return the reducer of the model without predictors. An estimated theta is that of the `parameters`."""
    family = coordinates.layout.family
    with_theta_fixed, _ = family.frozen_at(parameters[: family.n_parameters])
    return NullSums(with_theta_fixed, null_channels[int(family.estimates_theta) :])


def _take_out(null: NullSums, kept: Design, sums: Sums) -> None:
    """Subtract what the kept rows make of the null model's sums. A refit adds that at its own point."""
    of_kept = Sums()
    null(kept, of_kept)
    for name, value in of_kept.items():
        if not isinstance(value, Largest):
            sums.add(name, -value)


def _products(x: Design) -> Array:
    """Return Σ w x x' over the block's rows, of shape (columns, columns)."""
    half = np.zeros((x.scaling.width + 1,) * 2)
    x.add_gram(x.block.weights, half, x.block.weights)
    return gram_of(half)


def _in_metric_times(kept: Kept, factor: float) -> Kept:
    """Return the same rows, with their bounds under a metric that is so many times the one that they had."""
    return replace(kept, threshold=kept.threshold / factor**1.5, leverage=kept.leverage / factor)
