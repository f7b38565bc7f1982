"""Tells collinear columns from merely ill-conditioned ones, in the order of the formula.

Where the Gram matrix has too few digits for that, the fit turns to QR. A model with more than one weight
for a row, or with groupings, turns to whitened columns. `dependence.py` says what a column's *inflation* is.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular

from talglm._types import Array
from talglm.errors import FitError
from talglm.kernels.reducers.information import take_information
from talglm.kernels.reducers.recession_sums import Recession, take_pulls
from talglm.kernels.reducers.whitening import Whitening
from talglm.kernels.request import Requests
from talglm.optimize.checks.dependence import (
    CHANCE,
    LOST,
    RESIDUAL,
    STORED_DIGITS,
    SUSPECT,
    Dependence,
    dependencies,
    mixtures,
)
from talglm.optimize.checks.named_bases import with_bases_aliased
from talglm.optimize.checks.overlapping_smooths import with_smooths_aliased
from talglm.optimize.objective.curvature import Root, take_curvature
from talglm.optimize.objective.quadratic import QuadraticModel

_NEEDS_QR, _NEEDS_QR_WHEN_CHEAP = 1e10, 1e7  # the Gram matrix then keeps only six digits, or nine
_NEEDS_WHITENING = 1e9  # less, since one step of least squares from afar must be good to within tol
_LEAST_PIVOT = 1e-20  # stands for zero in a triangular solve, and still counts as lost
_ITERATED = 1e-2  # shrinks null vectors that conjugate gradients found, and with them their errors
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
    whitening: Whitening | None = None  # what a fit that cannot use QR turns to

    @property
    def by_qr(self) -> bool:
        return self.suspects is not None


Found = tuple[Rank, Array]
"""With a null vector for each column that has just been found aliased."""


def check_rank(model: QuadraticModel, rank: Rank, may_read: bool, is_cheap: bool) -> Requests[Found]:
    """Find the aliased columns; or turn to QR or to whitened columns, and leave the rank unchecked."""
    if model.objective.layout.is_absorbed or rank.whitening:
        return (yield from _check_by_whitening(model, rank, may_read, is_cheap))
    here, objective, curvature = model.evaluation, model.objective, model.evaluation.curvature("expected")
    origins = rounding_of_origins(model, here.weight)
    if isinstance(curvature, Root):
        return _checked(model, rank, *_dependencies_by_qr(model, rank, curvature, origins))
    gram, per_weight = curvature.fixed, here.summary.weight / here.weight
    for is_weighted in (True, False):
        penalised = model.penalty.added_to(gram)
        dependent, vectors, worst = dependencies(penalised, ~model.frozen, SUSPECT * origins)
        suspect = vectors[:, np.diag(penalised)[dependent] > 0]  # an all-zero column needs no proof
        if is_proven := not (suspect.size and may_read):
            break
        allowed = np.sqrt(per_weight) * (RESIDUAL * np.sqrt(np.abs(np.diag(gram))) + np.sqrt(origins))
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
        return replace(rank, whitening=within_dependence(model).whitened()), vectors[:, :0]
    return _checked(model, rank, dependent, vectors)


def rounding_of_origins(model: QuadraticModel, weight: float) -> Array:
    """Return the squared length of each column's rounding as it is stored, in rows of that total weight."""
    return np.asarray((STORED_DIGITS * model.objective.coordinates.origin) ** 2 * weight)


def within_dependence(model: QuadraticModel) -> Dependence:
    """Return what the information says of the free columns, within any absorbed effects."""
    curvature, origins = (
        model.evaluation.curvature("expected"),
        rounding_of_origins(model, model.evaluation.weight),
    )
    assert not isinstance(curvature, Root)
    factor = model.absorbed if model.objective.layout.is_absorbed else None
    return Dependence(curvature, model.penalty, ~model.frozen, origins, factor)


def _check_by_whitening(model: QuadraticModel, rank: Rank, may_read: bool, is_cheap: bool) -> Requests[Found]:
    """Find the aliased columns, as `check_rank` does for the fit with dummies."""
    dependence = within_dependence(model)
    dependent, vectors, worst = dependence.found
    is_settled = worst <= (_NEEDS_QR_WHEN_CHEAP if is_cheap else _NEEDS_WHITENING)
    if is_settled and dependence.probes:
        is_settled = yield from _are_null(model, dependence)
    if not is_settled and may_read:
        return replace(rank, whitening=dependence.whitened()), vectors[:, :0]
    if not is_settled and (dependent.any() or worst > SUSPECT):
        raise FitError(
            "Some columns are nearly combinations of the others or of any absorbed effects, and the passes "
            "ran out before that was settled. Raise max_passes, or centre the variables in powers and "
            "interactions."
        )
    rank, vectors = _checked(model, rank, dependent, vectors)
    if rank.whitening and dependent.any():  # the aliased columns are mixed into the others, so start afresh
        rank = replace(rank, whitening=None, is_checked=False)
    return rank, vectors


def _are_null(model: QuadraticModel, weighted: Dependence) -> Requests[bool]:
    """Return whether the suspected null vectors move no row. The working weights have no say in that."""
    layout, here = model.objective.layout, model.evaluation
    to_unweighted = np.sqrt(here.weight / here.summary.weight)
    probes = tuple(to_unweighted * probe for probe in weighted.probes)
    sums = yield from model.objective.reduce([Recession(layout, np.zeros(0), probes)], "collinearity")
    rows = replace(weighted, curvature=take_curvature(layout, sums, "rest"), known_factor=None)
    return rows.are_still(sums["moves"][1:], take_pulls(layout, sums)[1:-1], weighted.found.dependent)


def without_aliased(model: QuadraticModel, aliased: Array, vectors: Array) -> tuple[Array, bool]:
    """The parameters, with the aliased ones handed over to the columns that explain them.

    Also whether that moves any row, as it does if a solver has been fitting such a column's rounding errors.
    """
    change, here = np.zeros(len(model.parameters)), model.evaluation
    change[: len(vectors)] = -vectors @ model.parameters[: len(vectors)][aliased]
    if model.objective.layout.is_absorbed and change.any():
        change = model.absorbed.with_effects(change[: len(vectors), None])[:, 0]
    return model.parameters + change, here.curvature("expected").along(change) > _NOTHING * here.dispersion()


def _probe(model: QuadraticModel, vectors: Array, allowed: Array) -> Requests[tuple[bool, Array]]:
    """Whether the vectors move the rows no more than is allowed; and the unweighted Gram matrix.

    A Gram matrix cannot see a residual below 1e-8 of a column. A pass over the rows can.
    """
    layout = model.objective.layout
    probes = mixtures(vectors, allowed) / np.sqrt(vectors.shape[1])
    sums = yield from model.objective.reduce([Recession(layout, 0 * allowed, tuple(probes))], "collinearity")
    return bool((sums["moves"] < CHANCE).all()), take_information(layout, sums, "rest")


def _dependencies_by_qr(model: QuadraticModel, rank: Rank, root: Root, origins: Array) -> tuple[Array, Array]:
    assert rank.suspects is not None
    free = ~model.frozen
    while True:
        upper = root.penalised(model.penalty, free)
        lengths = np.sqrt((upper**2).sum(axis=0) + LOST * origins[free])
        scaled = upper / np.where(lengths > 0, lengths, 1.0)
        np.fill_diagonal(scaled, np.copysign(np.maximum(abs(np.diag(scaled)), _LEAST_PIVOT), np.diag(scaled)))
        inflations = (solve_triangular(scaled, np.eye(len(scaled))) ** 2).sum(axis=0)
        if not (lost := ~(inflations < LOST) & rank.suspects[free]).any():
            break
        free[np.flatnonzero(free)[lost.argmax()]] = False  # only the first: its noise spoils later columns
    dependent = ~free & ~model.frozen
    vectors = np.eye(len(free))[:, dependent]
    solved = np.linalg.lstsq(root.r[:, free] / lengths, root.r[:, dependent], rcond=STORED_DIGITS / 100)[0]
    vectors[free] = -solved / lengths[:, None]
    return dependent, vectors


def _checked(model: QuadraticModel, rank: Rank, dependent: Array, vectors: Array) -> Found:
    coordinates, magnitudes = model.objective.coordinates, model.evaluation.positive_magnitudes
    dependent, vectors = with_smooths_aliased(coordinates, dependent, vectors, magnitudes)
    dependent, vectors = with_bases_aliased(coordinates, dependent, vectors)
    sizes, origin = model.evaluation.positive_magnitudes, np.abs(model.objective.coordinates.origin)
    sizes = sizes + 10 * STORED_DIGITS * origin / UNMOVED
    directions = mixtures(vectors, sizes) if dependent.any() else None
    if directions is not None and model.objective.layout.is_absorbed:
        directions = _ITERATED * model.absorbed.with_effects(directions.T).T
    known = [each for each in (rank.null_directions, directions) if each is not None]
    aliased, directions = rank.aliased | dependent, np.vstack(known) if known else None
    return replace(rank, aliased=aliased, is_checked=True, null_directions=directions), vectors
