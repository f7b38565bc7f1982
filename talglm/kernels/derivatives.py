"""The main pass: the loss at one point, its gradient, and whatever else the solver asked for."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from talglm._types import Array
from talglm.families.base import Terms, Weights
from talglm.kernels.design import Design
from talglm.kernels.information import add_group_information, add_information, add_triangle, outer_weights
from talglm.kernels.leverage import Draw
from talglm.kernels.predictor import Predictor
from talglm.kernels.sums import Keyed, Largest, Sums


@dataclass(frozen=True)
class Need:
    """What a pass returns beside the loss and the gradient."""

    curvatures: frozenset[str] = frozenset()  # any of "expected", "observed" and "bound"
    rough: bool = False  # the curvature only gives a direction, so float32 will do
    stein_means: bool = False
    draw: Draw | None = None


@dataclass(frozen=True)
class Ladder:
    """Other lengths of the step that led here, whose losses are found in the same pass."""

    step: Array
    lengths: Array  # as multiples of the step


@dataclass(frozen=True)
class Derivatives:
    predictor: Predictor
    parameters: Array
    need: Need
    ladder: Ladder | None = None
    by_qr: bool = False
    level_variances: tuple[Array, ...] = ()  # asks for the sums that Laplace's approximation needs

    def __call__(self, x: Design, sums: Sums) -> None:
        predictor, family, block = self.predictor, self.predictor.family, x.block
        eta, own = predictor.eta(x, self.parameters), predictor.split(self.parameters).own
        terms = x.terms(family, eta, own)
        loss = block.total(terms.loss)
        sums.add("loss", loss)
        if self.ladder:
            sums.add("ladder", self._ladder_losses(self.ladder, x, eta, own))
        if not np.isfinite(loss):
            return
        sums.add("steepness", Largest(family.steepness(eta)))
        sums.add("weight", block.total(terms.expected[len(own), len(own)]))
        if terms.saturated is not None:
            sums.add("saturated", block.total(terms.saturated))
        if family.has_dispersion:
            sums.add(
                "pearson", block.total(terms.gradient[0] ** 2 / np.maximum(terms.expected[0, 0], 1e-300))
            )
        pulled: dict[int, Array] = {}
        for name in sorted(self.need.curvatures):
            pulled |= self._add_curvature(name, x, terms, sums)
        self._add_pulled_back("gradient", x, terms.gradient, pulled, sums)
        if self.need.stein_means:
            slopes = self._weight_slopes(x, eta, own, terms)
            sums.add("stein", np.array([block.total(slope) for slope in slopes]))
        if self.level_variances:
            self._add_laplace(x, eta, own, terms, sums)
        if self.need.draw:
            self.need.draw.add(x, eta, terms, sums)

    def _ladder_losses(self, ladder: Ladder, x: Design, eta: Array, own: Array) -> Array:
        eta_step, own_step = self.predictor.change(x, ladder.step), self.predictor.split(ladder.step).own
        rungs = (
            x.terms(self.predictor.family, eta + more * eta_step, own + more * own_step)
            for more in ladder.lengths - 1
        )
        return np.array([x.block.total(terms.loss) for terms in rungs])

    def _add_pulled_back(
        self, name: str, x: Design, by_channel: Sequence[Array], known: dict[int, Array], sums: Sums
    ) -> None:
        sums.add(name, self.predictor.pull_back(x, by_channel, known))
        for g, (levels, values) in enumerate(x.block.groups):
            sums.add((name, g), Keyed.of(levels, (values * x.block.weigh(by_channel[-1])).T))

    def _add_curvature(self, name: str, x: Design, terms: Terms, sums: Sums) -> dict[int, Array]:
        family = self.predictor.family
        weights: Weights = terms.observed if name == "observed" else terms.expected
        if name == "bound" and (bound := family.curvature_bound):
            weights = outer_weights((margin, bound) for margin in family.margins(x.block.y))
        if self.by_qr:
            add_triangle(self.predictor, x.block, weights[0, 0], sums, name)
            return {}
        if x.block.groups:
            add_group_information(self.predictor, x, weights, sums, name)
        rough = self.need.rough
        return add_information(self.predictor, x, weights, sums, name, rough=rough, gradient=terms.gradient)

    def _weight(self, x: Design, eta: Array, own: Array) -> Array:
        return x.terms(self.predictor.family, eta, own).expected[len(own), len(own)]

    def _weight_slopes(self, x: Design, eta: Array, own: Array, terms: Terms) -> tuple[Array, Array]:
        """The working weight's first two derivatives in eta. Central differences serve every link."""
        h = 1e-3 / (self.predictor.family.steepness(eta) or 1.0)
        above, below = self._weight(x, eta + h, own), self._weight(x, eta - h, own)
        return (above - below) / (2 * h), (above + below - 2 * terms.expected[len(own), len(own)]) / h**2

    def _add_laplace(self, x: Design, eta: Array, own: Array, terms: Terms, sums: Sums) -> None:
        """The gradient of log|Z'WZ + P| through W: each row's weight moves, times its variance."""
        block = x.block
        variance = sum(
            np.einsum("ai,iab,bi->i", values, by_level.take(levels, axis=0), values)
            for by_level, (levels, values) in zip(self.level_variances, block.groups, strict=True)
        )
        weight = terms.expected[len(own), len(own)]
        by_own = [(self._weight(x, eta, own + 1e-5 * unit) - weight) / 1e-5 for unit in np.eye(len(own))]
        by_eta, _ = self._weight_slopes(x, eta, own, terms)
        self._add_pulled_back("laplace", x, [variance * slope for slope in (*by_own, by_eta)], {}, sums)


def vector_of(predictor: Predictor, sums: Sums, name: str) -> Array:
    """A pulled-back sum over all parameters, with zeros for the levels that no task saw."""
    vector = np.zeros(predictor.size)
    vector[: predictor.n_fixed] = sums[name]
    for g, effects in enumerate(predictor.split(vector).effects):
        levels, rows = sums[name, g].compact()
        effects[levels] = rows
    return vector
