"""Tells collinear columns from merely ill-conditioned ones, in the order of the formula.

A column's *inflation* is its squared length, and that of the earlier columns that explain it, over the
squared length of what they leave unexplained. Rounding errors in the Gram matrix grow by this much.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack, solve_triangular

from talglm._types import Array
from talglm.errors import FitError, listing
from talglm.kernels.checks import Probe, Recession
from talglm.kernels.information import take_information
from talglm.kernels.request import Requests
from talglm.optimize.checks.named_bases import with_bases_aliased
from talglm.optimize.checks.overlapping_smooths import with_smooths_aliased
from talglm.optimize.linalg.cholesky import Cholesky, damped_cholesky
from talglm.optimize.objective.curvature import Root
from talglm.optimize.objective.quadratic import QuadraticModel

_SUSPECT = 1e11  # an inflation that the rounding of a sum over many rows could give a collinear column
_NEEDS_QR, _NEEDS_QR_WHEN_CHEAP = 1e10, 1e7  # the Gram matrix then keeps only six digits, or nine
_LOST_IN_QR = 1e26  # QR's errors grow by the root of the inflation, so this leaves three digits
_STORED_DIGITS = 1e-14  # a column that varies by less than this share of its own size is constant
_RESIDUAL = 1e-11  # of a column's length: what rounding leaves of it on the rows, if it is collinear
_JITTERS = 10.0 ** np.arange(-14, 0)  # lets one factorisation step over every dependent column
_JITTER_SHARE = 0.1  # where the jitter is this much of what is unexplained, nothing else is
_LEAST_PIVOT = 1e-20  # stands for zero in a triangular solve, and still counts as lost
_EXPLAINED = 3e-10  # of a column's squared length: if the groupings leave less, they explain it
_ITERATED = 1e-2  # shrinks null vectors that conjugate gradients found, and with them their errors
_MIXTURES = 2  # of the null vectors, at random: a row that any of them moves is moved by these too
_CHANCE = 4  # times its mean, for the squared move of such a mixture
_NOTHING = 1e-8  # a change of the deviance, over the dispersion
UNMOVED = 1e-6  # a null direction moves the fit's rows by far less than this, and an empty cell by about 1


@dataclass(frozen=True)
class Rank:
    aliased: Array
    is_checked: bool = False
    suspects: Array | None = None  # set once the fit has turned to QR: the columns that it may find aliased
    null_directions: Array | None = (
        None  # changes of the fixed parameters, and absorbed effects, that move no row
    )

    @property
    def by_qr(self) -> bool:
        return self.suspects is not None


Found = tuple[Rank, Array]
"""With a null vector for each aliased column."""


def check_rank(model: QuadraticModel, rank: Rank, may_read: bool, is_cheap: bool) -> Requests[Found]:
    """Find the aliased columns; or turn to QR, and leave the rank unchecked."""
    here, objective, curvature = model.evaluation, model.objective, model.evaluation.curvature("expected")
    origins = _STORED_DIGITS**2 * objective.coordinates.origin**2 * here.weight  # their rounding, squared
    if isinstance(curvature, Root):
        return _checked(model, rank, *_dependencies_by_qr(model, rank, curvature, origins))
    if objective.layout.is_absorbed:
        floor = _SUSPECT * (origins + _EXPLAINED * np.diag(curvature.fixed))
        return _checked(model, rank, *dependencies(model.absorbed.within, ~model.frozen, floor)[:2])
    gram, per_weight = curvature.fixed, here.summary.weight / here.weight
    for is_weighted in (True, False):
        penalised = model.penalty.added_to(gram)
        dependent, vectors, worst = dependencies(penalised, ~model.frozen, _SUSPECT * origins)
        suspect = vectors[:, np.diag(penalised)[dependent] > 0]  # an all-zero column needs no proof
        if is_proven := not (suspect.size and may_read):
            break
        allowed = np.sqrt(per_weight) * (_RESIDUAL * np.sqrt(np.abs(np.diag(gram))) + np.sqrt(origins))
        is_proven, unweighted = yield from _probe(model, suspect, allowed)
        if is_proven or not is_weighted:
            break
        # Rows that are fitted almost perfectly have almost no weight, and can make columns look collinear.
        gram = unweighted / per_weight
        if objective.family.estimates_theta:
            gram[0, 0] = 1.0
    can_use_qr = may_read and objective.layout.size == objective.layout.scaling.width
    if can_use_qr and (not is_proven or worst > (_NEEDS_QR_WHEN_CHEAP if is_cheap else _NEEDS_QR)):
        return replace(rank, suspects=dependent), vectors[:, :0]
    if not is_proven:
        raise FitError(
            f"{listing(np.array(objective.coordinates.names)[dependent])}: nearly, but not exactly, a "
            "combination of earlier columns, and this kind of model has no QR path. Centre the variables "
            "in powers and interactions."
        )
    return _checked(model, rank, dependent, vectors)


def without_aliased(model: QuadraticModel, rank: Rank, vectors: Array) -> tuple[Array, bool]:
    """The parameters, with the aliased ones handed over to the columns that explain them.

    Also whether that moves any row, as it does if a solver has been fitting such a column's rounding errors.
    """
    change, here = np.zeros(len(model.parameters)), model.evaluation
    change[: len(vectors)] = -vectors @ model.parameters[: len(vectors)][rank.aliased]
    if model.objective.layout.is_absorbed and change.any():
        change = model.absorbed.with_effects(change[: len(vectors), None])[:, 0]
    return model.parameters + change, here.curvature("expected").along(change) > _NOTHING * here.dispersion()


def dependencies(gram: Array, among: Array, floor: Array | float = 0.0) -> tuple[Array, Array, float]:
    """The columns that earlier ones explain, a null vector for each, and the others' worst inflation."""
    inflations, vectors = np.zeros(len(gram)), np.zeros((len(gram), 0))
    if among.any():  # with U'U the scaled Gram matrix, they are the squared lengths of the columns of U⁻¹
        squares = (np.diag(gram) + floor)[among]
        upper, jitter = damped_cholesky(gram, among, np.sqrt(np.where(squares > 0, squares, 1.0)), _JITTERS)
        upper = lapack.dtrtri(upper, overwrite_c=True)[0]
        inflations[among] = np.einsum("ij,ij->j", upper, upper)
        inflations[inflations * jitter > _JITTER_SHARE] = np.inf
        del upper
    if (dependent := inflations > _SUSPECT).any():
        vectors = -Cholesky.of(gram, dependent | ~among).solve(gram[:, dependent])
        vectors[dependent] = np.eye(dependent.sum())
    return dependent, vectors, float(inflations[~dependent].max(initial=1.0))


def _mixtures(vectors: Array, sizes: Array) -> Array:
    """Random combinations of the vectors, each first divided by its length in units of `sizes`."""
    shares = np.random.default_rng(0).standard_normal((vectors.shape[1], _MIXTURES))
    return np.asarray((vectors @ (shares / (sizes @ np.abs(vectors))[:, None])).T)


def _probe(model: QuadraticModel, vectors: Array, allowed: Array) -> Requests[tuple[bool, Array]]:
    """Whether the vectors move the rows no more than is allowed; and the unweighted Gram matrix.

    A Gram matrix cannot see a residual below 1e-8 of a column. A pass over the rows can.
    """
    layout = model.objective.layout
    probe = Probe(layout, _mixtures(vectors, allowed) / np.sqrt(vectors.shape[1]))
    sums = yield from model.objective.reduce([probe, Recession(layout, 0 * allowed)], "collinearity")
    return bool((sums["probe"] < _CHANCE).all()), take_information(layout, sums, "rest")


def _dependencies_by_qr(model: QuadraticModel, rank: Rank, root: Root, origins: Array) -> tuple[Array, Array]:
    assert rank.suspects is not None
    free = ~model.frozen
    while True:
        upper = root.penalised(model.penalty, free)
        lengths = np.sqrt((upper**2).sum(axis=0) + _LOST_IN_QR * origins[free])
        scaled = upper / np.where(lengths > 0, lengths, 1.0)
        np.fill_diagonal(scaled, np.copysign(np.maximum(abs(np.diag(scaled)), _LEAST_PIVOT), np.diag(scaled)))
        inflations = (solve_triangular(scaled, np.eye(len(scaled))) ** 2).sum(axis=0)
        if not (lost := ~(inflations < _LOST_IN_QR) & rank.suspects[free]).any():
            break
        free[np.flatnonzero(free)[lost.argmax()]] = False  # only the first: its noise spoils later columns
    dependent = ~free & ~model.frozen
    vectors = np.eye(len(free))[:, dependent]
    solved = np.linalg.lstsq(root.r[:, free] / lengths, root.r[:, dependent], rcond=_STORED_DIGITS / 100)[0]
    vectors[free] = -solved / lengths[:, None]
    return dependent, vectors


def _checked(model: QuadraticModel, rank: Rank, dependent: Array, vectors: Array) -> Found:
    coordinates, magnitudes = model.objective.coordinates, model.evaluation.positive_magnitudes
    dependent, vectors = with_smooths_aliased(coordinates, dependent, vectors, magnitudes)
    dependent, vectors = with_bases_aliased(coordinates, dependent, vectors)
    sizes, origin = model.evaluation.positive_magnitudes, np.abs(model.objective.coordinates.origin)
    sizes = sizes + 10 * _STORED_DIGITS * origin / UNMOVED
    directions = _mixtures(vectors, sizes) if dependent.any() else None
    if directions is not None and model.objective.layout.is_absorbed:
        directions = _ITERATED * model.absorbed.with_effects(directions.T).T
    return replace(rank, aliased=dependent, is_checked=True, null_directions=directions), vectors
