"""The marginal likelihood of the random effects' covariances, on one pass's quadratic model of the loss.

With φ the dispersion, Γ = ΛΛ' the covariance of a level's effects relative to it, and M as in
`linalg.schur`, minus twice the log-likelihood is

    2 min (loss + |v|² / 2) / φ  +  log|M|  +  terms without Γ            (Bates et al., 2015, eq. 34 and 41).

For the Gaussian family M covers the fixed parameters too, and this is REML, exactly. For the others it is
Laplace's approximation, and log|M| also moves with the working weights, which is followed to first order.

The covariances of all groupings are one block-diagonal matrix here, in *standard units*: those in which
the rows of an average level estimate its effects with covariance I.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special
from scipy.linalg import block_diag

from talglm._types import Array
from talglm.optimize.linalg.schur import MixedFactor, blocks_times
from talglm.optimize.objective.curvature import MixedCurvature
from talglm.optimize.objective.quadratic import QuadraticModel

# Added to every variance, in standard units, so that a zero variance is only a very large penalty. It is
# the square root of the rounding error, since the gradient is divided by it.
_LEAST_VARIANCE = 1e-8
_LEAST_VARIANCE_RATIO = 1e-12  # to the largest one that it is correlated with, whose rounding it must exceed
_LEAST_INFORMATION = 1e-6  # as a share of what independent levels would give
_JITTER = 1e-10  # of the diagonal, since a grouping's effects may be collinear
_SOLVE_ACCURACY = 1e-6  # the criterion's error is its square


def matrix_function(function: Callable[[Array], Array], matrix: Array) -> Array:
    """Of a symmetric matrix, through its eigenvalues."""
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray((vectors * function(values)) @ vectors.T)


def square_root(matrix: Array, least: float = 0.0) -> Array:
    return matrix_function(lambda values: np.sqrt(np.maximum(values, least)), matrix)


@dataclass(frozen=True)
class Units:
    """Between standard units and each grouping's own."""

    scale: Array  # block-diagonal; a covariance in the effects' own units is scale Γ scale'
    mask: Array  # which pairs of effects may be correlated
    levels: Array  # for each effect, of its grouping
    spans: tuple[slice, ...]  # of the groupings

    @classmethod
    def of(cls, curvature: MixedCurvature, correlation_sets: Sequence[Sequence[int]]) -> "Units":
        mask = block_diag(*(np.equal.outer(sets, sets) for sets in correlation_sets))
        mean = block_diag(*(blocks.mean(axis=0) for blocks in curvature.blocks)) * mask
        mean += np.diag(np.where(np.diag(mean) > 0, _JITTER * np.diag(mean), 1.0))
        sizes = [len(sets) for sets in correlation_sets]
        levels = np.repeat([len(blocks) for blocks in curvature.blocks], sizes)
        spans = tuple(slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes), strict=True))
        return cls(np.linalg.inv(np.linalg.cholesky(mean)).T * mask, mask, levels, spans)

    def standard(self, covariances: Sequence[Array], dispersion: float) -> Array:
        """Γ, from each grouping's covariance; or, without any, the usual start."""
        if not covariances:
            return np.eye(len(self.mask))
        covariance = block_diag(*covariances) / dispersion
        # It may be singular, and its effects may have very unlike units. A square root keeps its digits.
        size = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), 1.0))
        root = np.linalg.solve(self.scale, size[:, None] * square_root(covariance / size / size[:, None]))
        return np.asarray(root @ root.T * self.mask)

    def _own(self, root: Array) -> tuple[Array, ...]:
        """Each grouping's square root of Γ in its own units, from one in standard units."""
        return tuple(self.scale[span, span] @ root[span, span] for span in self.spans)

    def axes(self, covariance: Array) -> tuple[Array, Array, Array]:
        """Γ's eigenvalues, its eigenvectors within each correlated set, and what stands for zero."""
        values, vectors = np.zeros(len(covariance)), np.zeros(covariance.shape)
        for together in np.unique(self.mask, axis=0):
            block = np.ix_(together, together)
            values[together], vectors[block] = np.linalg.eigh(covariance[block])
        least = _LEAST_VARIANCE + _LEAST_VARIANCE_RATIO * (self.mask * values).max(axis=1)
        return np.where(values > least, values, 0.0), vectors, least

    def invertible_roots(self, covariance: Array) -> tuple[Array, ...]:
        """Along Γ's own axes, M is well conditioned once it is scaled, however unlike the variances are."""
        values, vectors, least = self.axes(covariance)
        return self._own(vectors * np.sqrt(np.maximum(values, least)))

    def covariances(self, covariance: Array, dispersion: float) -> tuple[Array, ...]:
        """Each grouping's, in its own units."""
        values, vectors, _ = self.axes(covariance)
        return tuple(dispersion * root @ root.T for root in self._own(vectors * np.sqrt(values)))


class Marginal:
    """The model's penalty must be that of the fixed parameters alone.

    `by_weights` is the gradient of log|M| in the parameters, through the working weights.
    """

    def __init__(
        self,
        model: QuadraticModel,
        by_weights: Array,
        dispersion: Callable[["Mode"], float],
        is_restricted: bool,
    ) -> None:
        curvature, encoding = model.evaluation.curvature("expected"), model.objective.coordinates.encoding
        assert isinstance(curvature, MixedCurvature)
        self._model, self.curvature, self.dispersion = model, curvature, dispersion
        self.units = Units.of(curvature, [group.correlation_sets for group in encoding.groups])
        self.is_restricted = is_restricted  # REML
        self._by_weights = by_weights

    def factor(self, covariance: Array) -> MixedFactor:
        penalty = replace(self._model.penalty, roots=self.units.invertible_roots(covariance))
        return self.curvature.factor(penalty, self._model.frozen)

    def at(self, covariance: Array) -> "Mode":
        model, factor = self._model, self.factor(covariance)
        layout, roots = model.objective.layout, factor.roots
        # Solve for a step from each level's effects shrunk by themselves, which Λ can reach. From zero,
        # the loss would be the difference of two large numbers.
        start = np.zeros(layout.size)
        for g, effects in enumerate(layout.split(model.parameters).effects):
            pushed = blocks_times(self.curvature.blocks[g], effects) @ roots[g]
            layout.split(start).effects[g][:] = blocks_times(factor.block_inverses[g], pushed)
        away = factor.from_spherical(start) - model.parameters
        away[: layout.n_fixed] = 0.0
        bend = self.curvature.times(away)
        gradient = factor.to_spherical(model.gradient + bend) + start
        wanted = np.column_stack([-gradient, factor.to_spherical(self._by_weights)])
        step, response = factor.solve_spherical(wanted, _SOLVE_ACCURACY).T
        spherical, move = layout.split(start + step).effects, away + factor.from_spherical(step)
        change = float((model.gradient + bend / 2) @ away + (start @ start + gradient @ step) / 2)
        scatter = block_diag(*(v.T @ v for v in spherical))
        cross = block_diag(*(c.T @ v for c, v in zip(layout.split(response).effects, spherical, strict=True)))
        of_penalty = model.penalty.value(model.parameters + move) - model.penalty.value(model.parameters)
        loss_change, by_weights = change - np.trace(scatter) / 2 - of_penalty, self._by_weights @ move
        return Mode(self, covariance, factor, change, float(loss_change), float(by_weights), scatter, cross)


@dataclass(frozen=True)
class Mode:
    """The joint mode of the fixed and random effects under one Γ, and the criterion there."""

    marginal: Marginal
    covariance: Array  # Γ
    factor: MixedFactor
    objective: float  # the least loss + |v|² / 2, up to a constant
    loss_change: float  # from where the quadratic model was taken
    by_weights: float  # how far log|M| has moved with the working weights
    scatter: Array  # Σ v v' over levels
    cross: Array  # Σ c v', where c = M⁻¹T' ∇log|M|

    @cached_property
    def explained(self) -> Array:
        """Σ (I − M⁻¹) over levels: the part of the effects' prior variance that the data explain."""
        units = self.marginal.units
        totals = self.factor.summed_variances(restricted=self.marginal.is_restricted)
        return np.asarray((np.diag(units.levels) - block_diag(*totals)) * units.mask)

    @property
    def degrees(self) -> float:
        """Of freedom that the random effects take."""
        return float(np.trace(self.explained))

    @cached_property
    def dispersion(self) -> float:
        return self.marginal.dispersion(self)

    @cached_property
    def _axes(self) -> tuple[Array, Array]:
        """J, for which J (I + Γ) J' = I; and what takes a derivative from spherical coordinates to J's."""
        values, vectors, least = self.marginal.units.axes(self.covariance)
        stretch = np.sqrt((1 + values) / np.maximum(values, least))
        return (vectors / np.sqrt(1 + values)).T, np.outer(stretch, stretch) * self.marginal.units.mask

    @cached_property
    def _root_information(self) -> Array:
        units = self.marginal.units
        # A grouping that the fixed effects explain has no information, and its steps would be rounding error.
        mean = self.explained * self._axes[1] / units.levels
        return np.asarray(square_root(mean, _LEAST_INFORMATION) * units.mask)

    @cached_property
    def whitening(self) -> Array:
        """K, for which the criterion's expected curvature along a change D of Γ is about levels · |K D K'|².

        K'K is the mean over levels of Z'V⁻¹Z. The curvature is exact if the levels are alike and independent.
        """
        return np.asarray(self._root_information @ self._axes[0])

    @cached_property
    def gradient(self) -> Array:
        """Of the criterion in K Γ K'. At the optimum the effects' scatter equals their explained variance."""
        spherical = self.explained - self.scatter / self.dispersion + (self.cross + self.cross.T) / 2
        inverse = np.linalg.inv(self._root_information)
        return np.asarray(inverse @ (spherical * self._axes[1]) @ inverse)

    def growth(self, change: Array) -> float:
        """The largest share by which a change of Γ raises the variance of a level's estimate, I + Γ."""
        return float(np.linalg.eigvalsh(self._axes[0] @ change @ self._axes[0].T).max())

    def rise_to(self, other: "Mode") -> float:
        """How much greater the criterion is there.

        With the logarithmic mean of the two dispersions, this is exact for a profiled dispersion too.
        """
        dispersion = self.dispersion * _logarithmic_mean(np.array(other.dispersion / self.dispersion))
        restricted = self.marginal.is_restricted
        in_logdet = other.factor.log_determinant(restricted) - self.factor.log_determinant(restricted)
        if np.isnan(in_logdet):  # integrate its gradient K'K, whose inverse is about linear in Γ
            turn = self.whitening @ np.linalg.inv(other.whitening)
            mean = matrix_function(lambda v: 1 / _logarithmic_mean(v), turn @ turn.T)
            change = self.whitening @ (other.covariance - self.covariance) @ self.whitening.T
            in_logdet = np.vdot(mean * self.marginal.units.levels, change)
        in_logdet += other.by_weights - self.by_weights
        return float(2 * (other.objective - self.objective) / dispersion + in_logdet)


def _logarithmic_mean(ratio: Array) -> Array:
    """Of 1 and the ratio: (ratio − 1) / log(ratio)."""
    return np.asarray(special.exprel(np.log(ratio)))
