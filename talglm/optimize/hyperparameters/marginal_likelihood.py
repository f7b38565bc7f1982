"""The marginal likelihood of the random effects' covariances, on one pass's quadratic model of the loss.

With φ the dispersion, Γ = ΛΛ' the covariance of a level's effects relative to it, and M as in
`linalg.schur`, minus twice the log-likelihood is

    2 min (loss + |v|² / 2) / φ  +  log|M|  +  terms without Γ            (Bates et al., 2015, eq. 34 and 41).

For the Gaussian family M covers the fixed parameters too, and this is REML, exactly. For the others it is
Laplace's approximation, and log|M| also moves with the working weights, which is followed to first order.
A smooth's bends are random effects too, so beside smooths M covers the fixed parameters in any family.

The covariances of all groupings are one block-diagonal matrix here, in *standard units*: those in which
the rows of an average level estimate its effects with covariance I. Its shape is (q, q), where q counts
the effects of one level of every grouping. The quantity above is called the *criterion*.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special
from scipy.linalg import block_diag

from talglm._types import Array
from talglm.optimize.linalg.block_diagonal import blocks_times
from talglm.optimize.linalg.random_effects import RandomEffectsFactor
from talglm.optimize.objective.blocks import Penalty, Rule
from talglm.optimize.objective.curvature import MixedCurvature
from talglm.optimize.objective.quadratic import QuadraticModel

# Added to every variance, in standard units, so that a zero variance is only a very large penalty. It is
# the square root of the rounding error, since the gradient is divided by it.
_LEAST_VARIANCE = 1e-8
_LEAST_VARIANCE_RATIO = 1e-12  # to the largest one that it is correlated with, whose rounding it must exceed
_LEAST_INFORMATION = 1e-6  # as a share of what independent levels would give
_JITTER = 1e-10  # of the diagonal, since a grouping's effects may be collinear
# Of the solve for a mode, whose square is the criterion's error as a share of its fall to there.
_EXACT_MODEL_ACCURACY = 1e-6  # least squares may fall all the way at once
_SOLVE_ACCURACY = 1e-4  # other models are judged only near their optimum


def matrix_function(function: Callable[[Array], Array], matrix: Array) -> Array:
    """Return V f(D) V', for a symmetric matrix with the eigendecomposition V D V'."""
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray((vectors * function(values)) @ vectors.T)


def square_root(matrix: Array, least: float = 0.0) -> Array:
    """Return the symmetric square root of a matrix, whose eigenvalues are first raised to `least`."""
    return matrix_function(lambda values: np.sqrt(np.maximum(values, least)), matrix)


@dataclass(frozen=True)
class Units:
    """The map between standard units and each grouping's own."""

    scale: Array  # block-diagonal; a covariance in the effects' own units is scale Γ scale'
    mask: Array  # (q, q): which pairs of effects may be correlated
    levels: Array  # (q,): how many levels each effect's grouping has
    spans: tuple[slice, ...]  # each grouping's effects, among the q

    @classmethod
    def of(cls, curvature: MixedCurvature, correlation_sets: Sequence[Sequence[int]]) -> "Units":
        """Return the units in which the mean of the levels' curvatures is the identity.

        `correlation_sets` has, by grouping, a label for each effect. Like labels may be correlated.
        """
        mask = block_diag(*(np.equal.outer(sets, sets) for sets in correlation_sets))
        mean = block_diag(*(blocks.mean(axis=0) for blocks in curvature.random_blocks)) * mask
        mean += np.diag(np.where(np.diag(mean) > 0, _JITTER * np.diag(mean), 1.0))
        sizes = [len(sets) for sets in correlation_sets]
        levels = np.repeat([len(blocks) for blocks in curvature.random_blocks], sizes)
        spans = tuple(slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes), strict=True))
        return cls(np.linalg.inv(np.linalg.cholesky(mean)).T * mask, mask, levels, spans)

    def standard(self, covariances: Sequence[Array], dispersion: float) -> Array:
        """Return Γ, from each grouping's covariance in its own units. Without any, return the start, I."""
        if not covariances:
            return np.eye(len(self.mask))
        covariance = block_diag(*covariances) / dispersion
        # It may be singular, and its effects may have very unlike units. A square root keeps its digits.
        size = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), 1.0))
        root = np.linalg.solve(self.scale, size[:, None] * square_root(covariance / size / size[:, None]))
        return np.asarray(root @ root.T * self.mask)

    def _roots_by_grouping(self, root: Array) -> tuple[Array, ...]:
        """Return each grouping's square root of Γ in its own units, from one in standard units."""
        return tuple(self.scale[span, span] @ root[span, span] for span in self.spans)

    def axes(self, covariance: Array) -> tuple[Array, Array, Array]:
        """Return Γ's eigenvalues, its eigenvectors, and for each the least value that is not zero.

        Each set of correlated effects is decomposed by itself. Smaller eigenvalues are returned as zero.
        """
        values = np.zeros(len(covariance))
        vectors = np.zeros(covariance.shape)
        for together in np.unique(self.mask, axis=0):
            block = np.ix_(together, together)
            values[together], vectors[block] = np.linalg.eigh(covariance[block])
        least = _LEAST_VARIANCE + _LEAST_VARIANCE_RATIO * (self.mask * values).max(axis=1)
        return np.where(values > least, values, 0.0), vectors, least

    def invertible_roots(self, covariance: Array) -> tuple[Array, ...]:
        """Return each grouping's Λ, in its own units, with a tiny variance in the place of a zero one.

        Λ lies along Γ's own axes. So M, once scaled, is well conditioned however unlike the variances are.
        """
        values, vectors, least = self.axes(covariance)
        return self._roots_by_grouping(vectors * np.sqrt(np.maximum(values, least)))

    def covariances(self, covariance: Array, dispersion: float) -> tuple[Array, ...]:
        """Return each grouping's covariance in its own units, from Γ. This undoes `standard`."""
        values, vectors, _ = self.axes(covariance)
        return tuple(
            dispersion * root @ root.T for root in self._roots_by_grouping(vectors * np.sqrt(values))
        )


class Marginal:
    """The criterion as a function of Γ, on a quadratic model whose penalty is the fixed parameters' alone.

    `by_weights`, of shape (parameters,), is the gradient of log|M| through the working weights. `dispersion`
    gives φ at a mode.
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
        self._model = model
        self.curvature = curvature
        self.dispersion = dispersion
        self.units = Units.of(curvature, [group.correlation_sets for group in encoding.random_groups])
        self.is_restricted = is_restricted  # REML
        self._by_weights = by_weights
        of_smooths = (block for block in model.penalty.blocks if block.rule is Rule.SMOOTHING)
        self.smoothing = Penalty(model.objective.layout, tuple(of_smooths))
        self.n_bends = int((model.objective.coordinates.is_bend & ~model.frozen).sum())

    def factor(self, covariance: Array) -> RandomEffectsFactor:
        """Return the factor of M under that Γ."""
        penalty = self._model.penalty.with_roots(self.units.invertible_roots(covariance))
        factor = self.curvature.factor(penalty, self._model.frozen)
        assert isinstance(factor, RandomEffectsFactor)
        return factor

    def at(self, covariance: Array) -> "Mode":
        """Return the mode under that Γ, by minimising loss + |v|² / 2 on the quadratic model."""
        model, layout = self._model, self._model.objective.layout
        factor = self.factor(covariance)
        start = self._shrunk_effects(factor)
        to_start = factor.from_spherical(start) - model.parameters
        to_start[: layout.unpenalised.size] = 0.0
        gradient_change = self.curvature.times(to_start)
        gradient = factor.to_spherical(model.gradient + gradient_change) + start  # in v, at the start

        right_sides = np.column_stack([-gradient, factor.to_spherical(self._by_weights)])
        accuracy = _EXACT_MODEL_ACCURACY if layout.family.is_quadratic else _SOLVE_ACCURACY
        step, response = factor.solve_spherical(right_sides, accuracy).T
        move = to_start + factor.from_spherical(step)  # from the model's parameters to the mode
        rise_to_start = (model.gradient + gradient_change / 2) @ to_start
        objective = float(rise_to_start + (start @ start + gradient @ step) / 2)

        spherical = layout.random_effects(start + step)
        scatter = block_diag(*(v.T @ v for v in spherical))
        cross = block_diag(
            *(c.T @ v for c, v in zip(layout.random_effects(response), spherical, strict=True))
        )
        penalty_change = model.penalty.value(model.parameters + move) - model.penalty.value(model.parameters)
        loss_change = float(objective - np.trace(scatter) / 2 - penalty_change)
        by_weights = float(self._by_weights @ move)
        roughness = 2 * self.smoothing.value(model.parameters + move)
        return Mode(self, covariance, factor, objective, loss_change, by_weights, scatter, cross, roughness)

    def _shrunk_effects(self, factor: RandomEffectsFactor) -> Array:
        """Return a start for the solve: v = (Λ'BΛ + I)⁻¹ Λ'B u for each level, and zero for all the rest.

        These are each level's effects u shrunk by themselves, which Λ can reach. From zero, the loss would be
        the difference of two large numbers.
        """
        layout = self._model.objective.layout
        start = np.zeros(layout.size)
        for g in layout.random_groupings:
            effects = layout.split(self._model.parameters).effects[g]
            pulls = blocks_times(self.curvature.blocks[g], effects) @ factor.roots[g]
            layout.split(start).effects[g][:] = blocks_times(factor.block_inverses[g], pulls)
        return start


@dataclass(frozen=True)
class Mode:
    """The joint mode of the fixed and random effects under one Γ, and the criterion there."""

    marginal: Marginal
    covariance: Array  # Γ
    factor: RandomEffectsFactor
    objective: float  # the least loss + |v|² / 2, up to a constant
    loss_change: float  # from where the quadratic model was taken
    by_weights: float  # how far log|M| has moved with the working weights
    scatter: Array  # Σ v v' over levels
    cross: Array  # Σ c v', where c = M⁻¹T' ∇log|M|
    roughness: float  # b'Sb, where S is the smooths' penalty: for their bends, what the scatter's trace is

    @cached_property
    def explained(self) -> Array:
        """Return Σ (I − M⁻¹) over levels: the part of the effects' prior variance that the data explain."""
        units = self.marginal.units
        totals = self.factor.summed_variances(restricted=self.marginal.is_restricted)
        return np.asarray((np.diag(units.levels) - block_diag(*totals)) * units.mask)

    @property
    def degrees(self) -> float:
        """Return the degrees of freedom that the random effects take."""
        return float(np.trace(self.explained))

    @property
    def bend_degrees(self) -> float:
        """Return the degrees of freedom of the parameters that the smooths' penalty S holds: tr(I − M⁻¹S)."""
        smoothing = self.marginal.smoothing.quadratic
        if not smoothing.nnz:
            return 0.0
        return float(self.marginal.n_bends - smoothing.multiply(self.factor.inverse).sum())

    @cached_property
    def dispersion(self) -> float:
        """Return the dispersion φ at this mode, whether it is estimated or given."""
        return self.marginal.dispersion(self)

    @cached_property
    def _axes(self) -> tuple[Array, Array]:
        """Return J, with J (I + Γ) J' = I; and the factors that take a derivative from v's axes to J's."""
        values, vectors, least = self.marginal.units.axes(self.covariance)
        stretch = np.sqrt((1 + values) / np.maximum(values, least))
        return (vectors / np.sqrt(1 + values)).T, np.outer(stretch, stretch) * self.marginal.units.mask

    @cached_property
    def _root_information(self) -> Array:
        """Return the square root of an average level's information on its effects, along J's axes."""
        units = self.marginal.units
        # A grouping that the fixed effects explain has no information, and its steps would be rounding error.
        mean = self.explained * self._axes[1] / units.levels
        return np.asarray(square_root(mean, _LEAST_INFORMATION) * units.mask)

    @cached_property
    def whitening(self) -> Array:
        """Return K, of shape (q, q), in which the information about Γ is about the same in all directions.

        The criterion's expected curvature along a change D of Γ is about levels · |K D K'|². K'K is the mean
        over levels of Z'V⁻¹Z. That curvature is exact if the levels are alike and independent.
        """
        return np.asarray(self._root_information @ self._axes[0])

    @cached_property
    def gradient(self) -> Array:
        """Return the criterion's gradient in K Γ K', with shape (q, q).

        At the optimum the effects' scatter equals their explained variance.
        """
        spherical = self.explained - self.scatter / self.dispersion + (self.cross + self.cross.T) / 2
        inverse = np.linalg.inv(self._root_information)
        return np.asarray(inverse @ (spherical * self._axes[1]) @ inverse)

    def growth(self, change: Array) -> float:
        """Return the largest share by which a change of Γ raises I + Γ, the variance of a level's fit."""
        return float(np.linalg.eigvalsh(self._axes[0] @ change @ self._axes[0].T).max())

    def rise_to(self, other: "Mode") -> float:
        """Return how much greater the criterion is at the other mode.

        With the logarithmic mean of the two dispersions, this is exact for a profiled dispersion too.
        """
        dispersion = self.dispersion * _logarithmic_mean(np.array(other.dispersion / self.dispersion))
        restricted = self.marginal.is_restricted
        logdet_change = other.factor.log_determinant(restricted) - self.factor.log_determinant(restricted)
        if np.isnan(logdet_change):  # integrate its gradient K'K, whose inverse is about linear in Γ
            ratio = self.whitening @ np.linalg.inv(other.whitening)
            mean = matrix_function(lambda v: 1 / _logarithmic_mean(v), ratio @ ratio.T)
            change = self.whitening @ (other.covariance - self.covariance) @ self.whitening.T
            logdet_change = np.vdot(mean * self.marginal.units.levels, change)
        logdet_change += other.by_weights - self.by_weights
        return float(2 * (other.objective - self.objective) / dispersion + logdet_change)


def _logarithmic_mean(ratio: Array) -> Array:
    """Return the logarithmic mean of 1 and the ratio, which is (ratio − 1) / log(ratio)."""
    return np.asarray(special.exprel(np.log(ratio)))
