"""The covariance of the fixed parameters under `nagq=1`, from the Hessian of Laplace's approximation.

As in lme4, that Hessian is over the fixed parameters and the variances together. lme4 takes it by finite
differences, each of which would cost passes here. This takes one pass, whatever the number of parameters.

The approximation is min (loss + penalty) + φ log|M| / 2, where the minimum is over the effects. Let O be the
loss's observed curvature, s its gradient, and V the inverse of O + P over the effects alone. A unit of an
outer parameter *starts* a move e: a unit step if it is a fixed parameter, and −dΓ s if it changes a
covariance by dΓ. The effects then follow, which makes the *move* d = e − V O e. Between two parameters,

    Hessian_jk = e_j'O d_k + d_j'Ω d_k + c_j'd_k + c_k'd_j + N_jk.

Ω is the determinant's curvature through the weights, c says how its gradient changes with a variance, and N
is the curvature in the variances if nothing else moves. Only variances have a c or an N.

Ω and c have a trace in which M⁻¹ comes twice. One of the two is replaced by seeded probes, which is exact for
one grouping with one effect. Otherwise their noise leaves standard errors off by a few tenths of a percent.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from talglm._types import Array
from talglm.kernels.reducers.group_leverages import GroupLeverages
from talglm.kernels.reducers.weight_derivatives import BENDING, LaplaceCurvatures, probed
from talglm.kernels.reducers.whitening import whitened_layout, whitened_name
from talglm.kernels.request import Requests
from talglm.optimize.hyperparameters.covariance_roots import CovarianceRoots, standard_errors
from talglm.optimize.hyperparameters.laplace import logdet_gradient
from talglm.optimize.hyperparameters.marginal_likelihood import Marginal, Mode
from talglm.optimize.hyperparameters.variances import Variances
from talglm.optimize.linalg.cholesky import Cholesky
from talglm.optimize.linalg.schur import AT_ONCE, MixedFactor
from talglm.optimize.objective.curvature import Curvature, Whitened, take_curvature
from talglm.optimize.objective.quadratic import QuadraticModel
from talglm.optimize.solution import Solution

_NO_MAXIMUM = "Laplace's approximation is level here, but not at a maximum; simplify the model, or use nagq=0"
_ROUGH = 3e-3  # the relative error of an iterated solve, well below the probes' noise
_MOST_PROBES = 16
_PROBED_ROWS = 200_000  # rows times probes. Each probe costs a curvature, and many rows average the noise out


def with_laplace_errors(solution: Solution, model: QuadraticModel) -> Requests[Solution]:
    """Return the solution with the inverse that its standard errors need. `model` is the last pass's."""
    if solution.inverse is None or not solution.inverse.any():
        return solution
    assert solution.variances
    root = yield from _inverse_root(model, solution.variances)
    if root is None:
        return replace(solution, trouble=_NO_MAXIMUM)
    if solution.face is not None:  # its springs hold the parameters only nearly still
        root = solution.face.restricted(root)
    return replace(solution, inverse=root @ root.T, inverse_root=None)


def _inverse_root(model: QuadraticModel, variances: Variances) -> Requests[Array | None]:
    """Return a T for which T T' is the fixed parameters' block of the inverse Hessian, if that is definite.

    An estimated theta is held still, as in `glmer.nb`.
    """
    assert variances.leverages
    summed = model.in_summed_columns()
    given_fixed = replace(summed, frozen=np.ones(len(model.frozen), bool))
    hessian = yield from _Hessian.of(model, given_fixed, variances.leverages, variances.dispersion)

    frozen = model.frozen.copy()
    frozen[:1] |= model.objective.family.estimates_theta
    factor = Cholesky.of(summed.penalty.added_to(hessian.of_fixed()), frozen)
    if factor.is_damped:
        return None
    root = factor.inverse_root
    if variances.is_estimated:
        between, of_variances = hessian.of_variances(_mode(given_fixed, variances), summed.newton("observed"))
        dependence = factor.solve(between)  # of the fixed parameters on the variances
        criterion = 2 * (of_variances - between.T @ dependence) / variances.dispersion
        spread = dependence @ standard_errors(criterion)
        root = np.hstack([root, spread / np.sqrt(variances.dispersion)])
    curvature = model.evaluation.curvature("expected")
    return curvature.whitening.triangle @ root if isinstance(curvature, Whitened) else root


def _mode(model: QuadraticModel, variances: Variances) -> Mode:
    """Return the mode under these variances, as a point from which to change them."""
    unpenalised = replace(model, penalty=model.penalty.with_roots(()))
    marginal = Marginal(unpenalised, 0 * model.parameters, lambda mode: variances.dispersion, False)
    return marginal.at(marginal.units.standard(variances.covariances, variances.dispersion))


@dataclass(frozen=True)
class _Hessian:
    """The parts of the Hessian. Its methods take k vectors at once, with shape (parameters, k)."""

    model: QuadraticModel  # in the columns that it was summed in, with every fixed parameter frozen
    half: float  # φ / 2, by which the determinant is multiplied
    response: Array  # (parameters,): V times the determinant's gradient
    bending: Curvature
    by_probe: tuple[Curvature, ...]

    @classmethod
    def of(
        cls, own: QuadraticModel, model: QuadraticModel, leverages: GroupLeverages, dispersion: float
    ) -> Requests["_Hessian"]:
        """Sum the further curvatures in one pass. `own` is the model in its own columns."""
        objective, curvature = own.objective, own.evaluation.curvature("expected")
        layout = objective.layout
        whitening = curvature.whitening if isinstance(curvature, Whitened) else None
        response = model.factor("observed").solve(logdet_gradient(model))
        probes = model.mixed.effect_draws(_count_probes(model)).T.copy()
        names = [BENDING, *map(probed, range(len(probes)))]
        reducer = LaplaceCurvatures(layout, own.parameters, leverages, response, probes, whitening)
        sums = yield from objective.reduce([reducer], "standard errors", n_matrices=len(names))
        if whitening:
            layout, names = whitened_layout(layout), list(map(whitened_name, names))
        bending, *by_probe = (take_curvature(layout, sums, name) for name in names)
        return cls(model, dispersion / 2, response, bending, tuple(by_probe))

    def of_fixed(self) -> Array:
        """Return the block of the fixed parameters, without their penalty: (fixed, fixed)."""
        n_fixed = len(self.model.frozen)
        columns = [np.zeros((n_fixed, 0))]
        for first in range(0, n_fixed, AT_ONCE):
            starts = np.eye(len(self.response), min(AT_ONCE, n_fixed - first), -first)
            columns.append(self._gradient_changes(self._moves(starts), 0.0)[:n_fixed].copy())
        block = np.hstack(columns)
        return np.asarray((block + block.T) / 2)

    def of_variances(self, mode: Mode, last_step: Array) -> tuple[Array, Array]:
        """Return the blocks of the m parameters of the covariances: (fixed, m) and (m, m).

        s is taken after the fit's `last_step`. In a level of many rows, a tiny step changes it greatly.
        """
        roots = CovarianceRoots(mode)
        loss_gradient = self.model.evaluation.gradient + self._observed.times(last_step)
        remainder = self.half * (logdet_gradient(self.model) - self._observed.times(self.response))
        changes = roots.changes(roots.root)
        starts = -self._by_changes(mode, changes, loss_gradient)
        by_probes, alone = self._by_differences(roots, loss_gradient, remainder)
        crossing = by_probes - _times(self._observed, self._by_changes(mode, changes, remainder))  # c
        moves = self._moves(starts)
        images = self._gradient_changes(moves, crossing)
        return images[: len(self.model.frozen)], starts.T @ images + crossing.T @ moves + alone

    @property
    def _observed(self) -> Curvature:
        return self.model.evaluation.curvature("observed")

    def _moves(self, starts: Array) -> Array:
        """Return each start e with the effects' answer to it: e − V O e."""
        return np.asarray(starts - self.model.factor("observed").solve(_times(self._observed, starts)))

    def _gradient_changes(self, moves: Array, crossing: Array | float) -> Array:
        """Return O d + (I − O V)(Ω d + c), whose product with another parameter's start is their Hessian.

        With K the bending and C a probe's curvature, Ω = (K − mean of C M⁻¹ C) φ / 2.
        """
        bent = _times(self.bending, moves)
        for curvature in self.by_probe:
            solved = self._roughly_solved("expected", _times(curvature, moves))
            bent -= _times(curvature, solved) / len(self.by_probe)
        by_determinant = self.half * bent + crossing
        answers = self._roughly_solved("observed", by_determinant)
        return np.asarray(by_determinant + _times(self._observed, moves - answers))

    def _roughly_solved(self, curvature: str, vectors: Array) -> Array:
        """Return the solve over the effects, as closely as the determinant's small terms need."""
        factor = self.model.factor(curvature)
        assert isinstance(factor, MixedFactor)
        return factor.from_spherical(factor.solve_spherical(factor.to_spherical(vectors), _ROUGH))

    def _by_changes(self, mode: Mode, changes: Array, gradient: Array) -> Array:
        """Return dΓ times each level's part of a gradient, for each change dΓ in standard units."""
        layout, units = self.model.objective.layout, mode.marginal.units
        products = np.zeros((len(changes), layout.size))
        for product, change in zip(products, units.scale @ changes @ units.scale.T, strict=True):
            for g, span in zip(layout.random_groupings, units.spans, strict=True):
                layout.split(product).effects[g][:] = layout.split(gradient).effects[g] @ change[span, span]
        return products.T

    def _by_differences(
        self, roots: CovarianceRoots, gradient: Array, remainder: Array
    ) -> tuple[Array, Array]:
        """Return the two things that take a new factor for each variance: the probes' part of c, and N.

        The determinant's gradient is the mean of C f over the probes f, and so changes by twice that of C df.
        The slope in Γ is φ Z'V⁻¹Z / 2 − Σ (s / 2 + t) s', where s is the loss's `gradient` and t is the
        `remainder` of the determinant's. Only its first term changes while nothing else moves.
        """
        mode, layout = roots.mode, self.model.objective.layout
        units = mode.marginal.units
        pulls, gradients = (layout.split(each).effects for each in (gradient / 2 + remainder, gradient))
        scatter = block_diag(*(pulls[g].T @ gradients[g] for g in layout.random_groupings))

        def slopes(root: Array, at: Mode) -> Array:
            of_determinant = self.half * units.levels * (at.whitening.T @ at.whitening)
            return np.tensordot(roots.changes(root), of_determinant - units.scale.T @ scatter @ units.scale)

        probes = mode.factor.effect_draws(len(self.by_probe))
        by_probes, alone = [], []
        for moved, near in roots.neighbours():
            shifts = near.factor.effect_draws(len(self.by_probe)) - probes
            products = [each.times(shift) for each, shift in zip(self.by_probe, shifts.T, strict=True)]
            by_probes.append(2 * self.half * np.mean(products, axis=0))
            alone.append(slopes(moved, near) - slopes(roots.root, mode))
        return np.transpose(by_probes) / roots.step, np.array(alone) / roots.step


def _count_probes(model: QuadraticModel) -> int:
    """Return how many probes the model needs and can afford. It is a power of two."""
    if sum(effects for _, effects in model.objective.layout.groups) == 1:
        return 1
    affordable = np.clip(_PROBED_ROWS / model.evaluation.summary.rows, 1, _MOST_PROBES)
    return int(2 ** np.floor(np.log2(affordable)))


def _times(curvature: Curvature, vectors: Array) -> Array:
    """Return a curvature times each column."""
    return np.column_stack([curvature.times(vector) for vector in vectors.T])
