"""The main pass: the loss at one point, its gradient, and whatever else the solver asked for."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from itertools import repeat
from typing import Protocol

import numpy as np

from talglm._types import TINY, Array
from talglm.families.base import RowDerivatives, RowHessian
from talglm.kernels.by_level import add_by_level
from talglm.kernels.design import Design
from talglm.kernels.layout import ParameterLayout
from talglm.kernels.reducers.group_leverages import GroupLeverages
from talglm.kernels.reducers.groups import add_group_information
from talglm.kernels.reducers.information import add_information, add_triangle
from talglm.kernels.sums import Largest, Sums

_ETA_NUDGE = 1e-3  # the step of a central difference, as the share by which it changes a weight
_ANCILLARY_NUDGE = 1e-5  # the step of a forward difference in one of the family's own parameters
TOTALS = frozenset({"weight", "steepness", "pearson", "saturated", "saturated slope"})
"""The sums beside the loss and its derivatives."""


class Drawn(Protocol):
    """A rule by which a pass keeps some of its rows."""

    def add(
        self, asked: "Derivatives", x: Design, eta: Array, derivatives: RowDerivatives, sums: Sums
    ) -> None:
        """Add the rows that the rule draws from this block to the sums."""


@dataclass(frozen=True)
class DerivativeRequest:
    """What a pass returns beside the loss and the gradient."""

    curvatures: frozenset[str] = frozenset()  # any of "expected", "observed" and "bound"
    in_float32: bool = False  # the curvature only gives a direction, so float32 will do
    stein_means: bool = False  # the sums of the working weight's slopes, for Newton-Stein
    draw: "Drawn | None" = None


EXPECTED = DerivativeRequest(frozenset({"expected"}))


@dataclass(frozen=True)
class TrialSteps:
    """Other lengths of the step that led here, whose losses are found in the same pass."""

    step: Array
    lengths: Array  # as multiples of the step


@dataclass(frozen=True)
class Derivatives:
    """The reducer of the main pass.

    It sums the loss and its gradient at one point, and what the request adds.
    """

    layout: ParameterLayout
    parameters: Array
    request: DerivativeRequest = DerivativeRequest()
    trial_steps: TrialSteps | None = None
    by_qr: bool = False  # sums the curvature as the R of a QR factorisation, which keeps more digits
    leverages: GroupLeverages | None = None  # asks for the sums that Laplace's approximation needs

    @property
    def holds(self) -> bool:
        """Whether it leaves sums with its tasks: the links between the levels of several groupings."""
        return len(self.layout.groups) > 1 and bool(self.request.curvatures)

    def summed_as(self, curvature: str) -> str:
        """Return the name under which a curvature is summed.

        Under a canonical link the observed curvature is the expected one, and QR has only the expected.
        """
        is_shared = self.layout.family.is_canonical or self.by_qr
        return "expected" if curvature == "observed" and is_shared else curvature

    def without_repeats(self) -> "Derivatives":
        """Return the same reducer, asking only once for curvatures that are the same."""
        curvatures = frozenset(map(self.summed_as, self.request.curvatures))
        return replace(self, request=replace(self.request, curvatures=curvatures))

    def is_own(self, name: Hashable) -> bool:
        """Return whether the sum of that name describes this reducer's point, and not the rows or another."""
        kind = name[0] if isinstance(name, tuple) else name
        return kind in {"loss", "gradient", *TOTALS, *self.request.curvatures}

    def rows(self, x: Design, eta: Array, ancillary: Array) -> tuple[RowDerivatives, Array | None]:
        """Return each row's derivatives; and its squared Pearson residual, if the dispersion is estimated."""
        derivatives = x.derivatives(self.layout.family, eta, ancillary)
        return derivatives, pearson_of(derivatives) if self.layout.family.has_dispersion else None

    def __call__(self, x: Design, sums: Sums) -> None:
        """Add the block's loss; and unless that is not finite, all else that was asked for."""
        layout, family, block = self.layout, self.layout.family, x.block
        eta = layout.eta(x, self.parameters)
        ancillary = layout.split(self.parameters).ancillary
        derivatives, pearson = self.rows(x, eta, ancillary)
        loss = block.total(derivatives.loss)
        sums.add("loss", loss)
        if self.trial_steps:
            sums.add("trial steps", self._trial_losses(self.trial_steps, x, eta, ancillary))
        if not np.isfinite(loss):
            return
        sums.add("steepness", Largest(family.steepness(eta)))
        sums.add("weight", block.total(derivatives.expected[len(ancillary), len(ancillary)]))
        if derivatives.saturated is not None and derivatives.saturated_slope is not None:
            sums.add("saturated", block.total(derivatives.saturated))
            sums.add("saturated slope", block.total(derivatives.saturated_slope))
        if pearson is not None:
            sums.add("pearson", block.total(pearson))
        pulled: dict[int, Array] = {}
        for name in sorted(self.request.curvatures):
            pulled |= self._add_curvature(name, x, derivatives, sums)
        self._add_pulled_back("gradient", x, derivatives.gradient, pulled, sums)
        if self.request.stein_means:
            slopes = self._weight_slopes(x, eta, ancillary, derivatives)
            sums.add("stein", np.array([block.total(slope) for slope in slopes]))
        if self.leverages:
            leverages = self.leverages.of(block.groups, x.scaling.compiled)
            self._add_laplace(x, eta, ancillary, derivatives, leverages, sums)
        if self.request.draw:
            self.request.draw.add(self, x, eta, derivatives, sums)

    def _trial_losses(self, trial_steps: TrialSteps, x: Design, eta: Array, ancillary: Array) -> Array:
        """Return the block's loss at each other length of the step that led here."""
        eta_step = self.layout.change(x, trial_steps.step)
        ancillary_step = self.layout.split(trial_steps.step).ancillary
        losses = []
        for further in trial_steps.lengths - 1:  # this point is at the length 1
            derivatives, _ = self.rows(x, eta + further * eta_step, ancillary + further * ancillary_step)
            losses.append(x.block.total(derivatives.loss))
        return np.array(losses)

    def _add_pulled_back(
        self, name: str, x: Design, by_channel: Sequence[Array], known: dict[int, Array], sums: Sums
    ) -> None:
        """Add the rows' derivatives by channel as a vector over the fixed parameters and each grouping."""
        sums.add(name, self.layout.pull_back(x, by_channel, known))
        for g, group in enumerate(x.block.groups):
            table = sums.zeros((name, g), *self.layout.groups[g], 1)
            add_by_level(table, group, x.block.weigh(by_channel[-1])[None], x.scaling.compiled)

    def _add_curvature(
        self, name: str, x: Design, derivatives: RowDerivatives, sums: Sums
    ) -> dict[int, Array]:
        """Add the curvature of that name, and return any channels of the gradient that it summed too."""
        family = self.layout.family
        weights: RowHessian = derivatives.observed if name == "observed" else derivatives.expected
        if name == "bound" and family.curvature_bound:
            weights = family.outer(x.block.y, repeat(family.curvature_bound))
        if self.by_qr:
            add_triangle(self.layout, x.block, weights[0, 0], sums, name)
            return {}
        if x.block.groups:
            add_group_information(self.layout, x, weights, sums, name)
        in_float32 = self.request.in_float32
        return add_information(
            self.layout, x, weights, sums, name, in_float32=in_float32, gradient=derivatives.gradient
        )

    def _weight(self, x: Design, eta: Array, ancillary: Array) -> Array:
        """Return each row's working weight, the expected curvature in eta."""
        return x.derivatives(self.layout.family, eta, ancillary).expected[len(ancillary), len(ancillary)]

    def _weight_slopes(
        self, x: Design, eta: Array, ancillary: Array, derivatives: RowDerivatives
    ) -> tuple[Array, Array]:
        """Return the working weight's first two derivatives in eta, for most links by central differences."""
        family = self.layout.family
        weight = derivatives.expected[len(ancillary), len(ancillary)]
        if family.is_log_linear and family.is_canonical:  # the weight is exp(eta)
            return weight, weight
        h = _ETA_NUDGE / (family.steepness(eta) or 1.0)
        above = self._weight(x, eta + h, ancillary)
        below = self._weight(x, eta - h, ancillary)
        return (above - below) / (2 * h), (above + below - 2 * weight) / h**2

    def _add_laplace(
        self,
        x: Design,
        eta: Array,
        ancillary: Array,
        derivatives: RowDerivatives,
        leverage: Array,
        sums: Sums,
    ) -> None:
        """Add the gradient of log|Z'WZ + P| through W: the slope of each row's weight, times its leverage."""
        weight = derivatives.expected[len(ancillary), len(ancillary)]
        slopes = []
        for unit in np.eye(len(ancillary)):
            nudged = self._weight(x, eta, ancillary + _ANCILLARY_NUDGE * unit)
            slopes.append((nudged - weight) / _ANCILLARY_NUDGE)
        by_eta, _ = self._weight_slopes(x, eta, ancillary, derivatives)
        self._add_pulled_back("laplace", x, [leverage * slope for slope in (*slopes, by_eta)], {}, sums)


@dataclass(frozen=True)
class AboutResponses(Derivatives):
    """The reducer of R's first step, which needs no starting coefficients.

    Each row's loss is its quadratic model about a mean halfway between its response and a typical one.
    """

    typical: float = 1.0

    def rows(self, x: Design, eta: Array, ancillary: Array) -> tuple[RowDerivatives, Array | None]:
        """Return each row's derivatives at eta under its own quadratic model, and no Pearson residuals."""
        family = self.layout.family
        channel = len(ancillary)  # eta's
        about = family.link_function.eta((np.maximum(x.block.y, 0.0) + self.typical) / 2)
        there = x.derivatives(family, about[None], ancillary)
        slope = there.gradient[channel] + there.expected[channel, channel] * (eta[0] - about)
        gradient = [0 * slope] * len(ancillary) + [slope]  # the family's own parameters stay
        return RowDerivatives(there.loss, gradient, there.expected, there.expected), None


def pearson_of(derivatives: RowDerivatives) -> Array:
    """Return each row's squared Pearson residual, (y − mean)² / V: its squared gradient over its weight."""
    return np.asarray(derivatives.gradient[0] ** 2 / np.maximum(derivatives.expected[0, 0], TINY))


def vector_of(layout: ParameterLayout, sums: Sums, name: str) -> Array:
    """Return a sum that was pulled back to the parameters, as one vector over all of them."""
    return np.concatenate([sums[name], *(sums[name, g].ravel() for g in range(len(layout.groups)))])
