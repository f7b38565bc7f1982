"""Tells collinear columns from merely ill-conditioned ones, in the order of the formula.

A collinear column is *aliased*: it gets no coefficient. Where the Gram matrix has too few digits to tell, the
fit turns to QR. A model with groupings, classes or an estimated theta cannot, and turns to whitened columns.
`dependence.py` says what a column's *inflation* and a *null vector* are.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular

from talglm._types import Array
from talglm.errors import FitError, SpecError, listing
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
    Dependencies,
    dependencies,
    mixtures,
)
from talglm.optimize.checks.named_bases import with_bases_aliased
from talglm.optimize.checks.overlapping_smooths import with_smooths_aliased
from talglm.optimize.objective.curvature import Root, take_curvature
from talglm.optimize.objective.quadratic import QuadraticModel

_NEEDS_QR = 1e10  # an inflation at which the Gram matrix keeps only six digits
_NEEDS_QR_WHEN_CHEAP = 1e7  # nine digits, for data so small that passes cost nothing
_NEEDS_WHITENING = 1e9  # less, since one step of least squares from afar must be good to within tol
_LEAST_PIVOT = 1e-20  # stands for zero in a triangular solve, and still counts as lost
_ITERATED = 1e-2  # shrinks null vectors that conjugate gradients found, and with them their errors
_NOTHING = 1e-8  # a change of the deviance, over the dispersion
UNMOVED = 1e-6  # a null direction moves the fit's rows by far less than this, and an empty cell by about 1


@dataclass(frozen=True)
class Rank:
    """What is known of collinearity among the fixed parameters, and how passes must sum the curvature."""

    aliased: Array  # (fixed,): a mask
    is_checked: bool = False
    suspects: Array | None = None  # set once the fit has turned to QR: the columns that it may find aliased
    # Rows of changes of the fixed parameters, and of absorbed effects, that move no row of the data.
    null_directions: Array | None = None
    whitening: Whitening | None = None  # what a fit that cannot use QR turns to

    @property
    def by_qr(self) -> bool:
        """Return whether the fit has turned to QR."""
        return self.suspects is not None


Found = tuple[Rank, Array]
"""The rank, and a null vector for each column that has just been found aliased: (fixed, newly aliased)."""


def check_rank(model: QuadraticModel, rank: Rank, may_read: bool, is_cheap: bool) -> Requests[Found]:
    """Find the aliased columns; or turn to QR or to whitened columns, and leave the rank unchecked.

    Without `may_read` no pass is left for a proof. With `is_cheap`, passes cost next to nothing.
    """
    layout = model.objective.layout
    if layout.is_absorbed or rank.whitening:
        return (yield from _check_by_whitening(model, rank, may_read, is_cheap))
    curvature = model.evaluation.curvature("expected")
    origins = rounding_of_origins(model, model.evaluation.weight)
    if isinstance(curvature, Root):
        dependent, vectors = _dependencies_by_qr(model, rank, curvature, origins)
        return _with_aliased(model, rank, dependent, vectors)

    found, is_proven = yield from _dependencies_by_gram(model, origins, may_read)
    no_vectors = found.vectors[:, :0]
    can_use_qr = may_read and layout.size == layout.scaling.width
    most_inflation = _NEEDS_QR_WHEN_CHEAP if is_cheap else _NEEDS_QR
    if can_use_qr and (not is_proven or found.worst > most_inflation):
        return replace(rank, suspects=found.dependent), no_vectors
    if not is_proven:
        return replace(rank, whitening=within_dependence(model).whitened()), no_vectors
    return _with_aliased(model, rank, found.dependent, found.vectors)


def _dependencies_by_gram(
    model: QuadraticModel, origins: Array, may_read: bool
) -> Requests[tuple[Dependencies, bool]]:
    """Return the dependencies that the Gram matrix suggests, and whether the rows bear them out.

    Rows that are fitted almost perfectly have almost no working weight, and can make columns look collinear.
    So if the proof fails, the Gram matrix without those weights has a turn.
    """
    evaluation = model.evaluation
    gram = evaluation.curvature("expected").fixed
    to_unweighted = evaluation.summary.weight / evaluation.weight
    for is_weighted in (True, False):
        penalised = model.penalty.added_to(gram)
        found = dependencies(penalised, ~model.frozen, SUSPECT * origins)
        suspects = found.vectors[:, np.diag(penalised)[found.dependent] > 0]  # a zero column needs no proof
        if not (suspects.size and may_read):
            return found, True
        allowed = np.sqrt(to_unweighted) * (RESIDUAL * np.sqrt(np.abs(np.diag(gram))) + np.sqrt(origins))
        is_proven, unweighted = yield from _probe(model, suspects, allowed)
        if is_proven:
            return found, True
        if is_weighted:
            gram = unweighted / to_unweighted
            if model.objective.family.estimates_theta:  # it has no column, and must not look like a zero one
                gram[0, 0] = 1.0
    return found, False


def rounding_of_origins(model: QuadraticModel, weight: float) -> Array:
    """Return the squared length of each column's rounding as it is stored, in rows of that total weight."""
    return np.asarray((STORED_DIGITS * model.objective.coordinates.origin) ** 2 * weight)


def within_dependence(model: QuadraticModel) -> Dependence:
    """Return what the information says of the free columns, once any absorbed effects are projected out."""
    curvature = model.evaluation.curvature("expected")
    assert not isinstance(curvature, Root)
    origins = rounding_of_origins(model, model.evaluation.weight)
    factor = model.absorbed if model.objective.layout.is_absorbed else None
    return Dependence(curvature, model.penalty.with_roots(()), ~model.frozen, origins, factor)


def _check_by_whitening(model: QuadraticModel, rank: Rank, may_read: bool, is_cheap: bool) -> Requests[Found]:
    """Do as `check_rank` does, for a model that has absorbed effects or is in whitened columns already.

    The same columns are aliased as would be with dummies for those effects.
    """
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
    rank, vectors = _with_aliased(model, rank, dependent, vectors)
    if rank.whitening and dependent.any():  # the aliased columns are mixed into the others, so start afresh
        rank = replace(rank, whitening=None, is_checked=False)
    return rank, vectors


def _are_null(model: QuadraticModel, weighted: Dependence) -> Requests[bool]:
    """Return whether the suspected null vectors move no row. The working weights have no say in that."""
    layout, evaluation = model.objective.layout, model.evaluation
    to_unweighted = np.sqrt(evaluation.weight / evaluation.summary.weight)
    probes = tuple(to_unweighted * probe for probe in weighted.probes)
    sums = yield from model.objective.reduce([Recession(layout, np.zeros(0), probes)], "collinearity")
    rows = replace(weighted, curvature=take_curvature(layout.unpenalised, sums, "rest"), known_factor=None)
    return rows.are_still(sums["moves"][1:], take_pulls(layout, sums)[1:-1], weighted.found.dependent)


def without_aliased(model: QuadraticModel, aliased: Array, vectors: Array) -> tuple[Array, bool]:
    """Return the parameters with the aliased ones at zero, and whether that moves any row.

    Each aliased parameter is handed over, along its null vector, to the columns that explain it. That does
    move rows if a solver has been fitting such a column's rounding errors.
    """
    evaluation, n_fixed = model.evaluation, len(vectors)
    change = np.zeros(len(model.parameters))
    change[:n_fixed] = -vectors @ model.parameters[:n_fixed][aliased]
    if model.objective.layout.is_absorbed and change.any():
        change = model.absorbed.with_effects(change[:n_fixed, None])[:, 0]
    has_moved = evaluation.curvature("expected").along(change) > _NOTHING * evaluation.dispersion()
    return model.parameters + change, has_moved


def _probe(model: QuadraticModel, vectors: Array, allowed: Array) -> Requests[tuple[bool, Array]]:
    """Return whether the vectors move the rows no more than is allowed; and the unweighted Gram matrix.

    A Gram matrix cannot see a residual below 1e-8 of a column. This pass over the rows can. `vectors` has
    shape (fixed, k), and `allowed` is how far a unit of each column may move the rows by rounding alone.
    """
    layout = model.objective.layout
    probes = mixtures(vectors, allowed) / np.sqrt(vectors.shape[1])
    sums = yield from model.objective.reduce([Recession(layout, 0 * allowed, tuple(probes))], "collinearity")
    return bool((sums["moves"] < CHANCE).all()), take_information(layout, sums, "rest")


def _dependencies_by_qr(model: QuadraticModel, rank: Rank, root: Root, origins: Array) -> tuple[Array, Array]:
    """Return a mask of the suspects that the QR factor shows to be dependent, and their null vectors."""
    assert rank.suspects is not None
    free = ~model.frozen
    while True:
        upper = root.penalised(model.penalty, free)
        lengths = np.sqrt((upper**2).sum(axis=0) + LOST * origins[free])
        scaled = upper / np.where(lengths > 0, lengths, 1.0)
        pivots = np.diag(scaled)
        np.fill_diagonal(scaled, np.copysign(np.maximum(abs(pivots), _LEAST_PIVOT), pivots))
        inflations = (solve_triangular(scaled, np.eye(len(scaled))) ** 2).sum(axis=0)
        is_lost = ~(inflations < LOST) & rank.suspects[free]
        if not is_lost.any():
            break
        free[np.flatnonzero(free)[is_lost.argmax()]] = False  # only the first: its noise spoils later columns
    dependent = ~free & ~model.frozen
    vectors = np.eye(len(free))[:, dependent]
    solved = np.linalg.lstsq(root.r[:, free] / lengths, root.r[:, dependent], rcond=STORED_DIGITS / 100)[0]
    vectors[free] = -solved / lengths[:, None]
    return dependent, vectors


def _with_aliased(model: QuadraticModel, rank: Rank, dependent: Array, vectors: Array) -> Found:
    """Return the checked rank with these dependencies, after smooths and named bases have had their say."""
    coordinates, magnitudes = model.objective.coordinates, model.evaluation.positive_magnitudes
    dependent, vectors = with_smooths_aliased(coordinates, dependent, vectors, magnitudes)
    dependent, vectors = with_bases_aliased(coordinates, dependent, vectors)
    _refuse_bounded_aliases(model, dependent, vectors)
    directions = rank.null_directions
    if dependent.any():
        # Far from its origin a column's stored values are rounded, and that must not count as a move.
        sizes = magnitudes + 10 * STORED_DIGITS * np.abs(coordinates.origin) / UNMOVED
        new = mixtures(vectors, sizes)
        if model.objective.layout.is_absorbed:
            new = (
                _ITERATED * model.absorbed.with_effects(new.T).T[:, : model.objective.layout.unpenalised.size]
            )
        directions = np.vstack([new] if directions is None else [directions, new])
    checked = replace(rank, aliased=rank.aliased | dependent, is_checked=True, null_directions=directions)
    return checked, vectors


def _refuse_bounded_aliases(model: QuadraticModel, dependent: Array, vectors: Array) -> None:
    """Raise a SpecError if a null vector moves a bound. Which column is aliased would then change the fit."""
    objective = model.objective
    if objective.bounds is None or not dependent.any():
        return
    rows, magnitudes = objective.bounds.inequalities.rows, model.evaluation.positive_magnitudes
    largest_moves = np.abs(vectors * magnitudes[:, None]).max(axis=0)
    units = abs(rows) @ (1 / magnitudes)  # how far each bound moves if each of its columns moves rows by 1
    is_bounded = (np.abs(rows @ vectors) > UNMOVED * np.outer(units, largest_moves)).any(axis=0)
    if is_bounded.any():
        is_involved = np.abs(vectors * magnitudes[:, None]) > UNMOVED * largest_moves
        names = listing(np.array(objective.coordinates.names)[is_involved[:, is_bounded].any(axis=1)])
        raise SpecError(
            f"The rows do not determine {names}, which are collinear with one another or with absorbed "
            "effects. So a constraint on one could be undone by another. Drop a term, or the constraint."
        )
