"""Finds the columns that earlier ones explain on some rows, once any absorbed effects are projected out.

A column's *inflation* is its squared length, and that of the earlier columns that explain it, over the
squared length of what they leave unexplained. Rounding errors in a Gram matrix grow by this much. So a Gram
matrix only suggests a dependence. It is proved by how little a null vector moves the rows; and where that
fails, the question goes to the Gram matrix of whitened columns.

A *null vector* is a change of the parameters that moves no row: X v = 0. Below, p is the number of fixed
parameters, and `among` is a mask of shape (p,) for those that are in question.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_triangular

from talglm._types import Array
from talglm.kernels.layout import ParameterLayout
from talglm.kernels.reducers.whitening import Whitening
from talglm.optimize.linalg.absorbed import AbsorbedFactor
from talglm.optimize.linalg.cholesky import ROUNDING, Cholesky, damped_cholesky
from talglm.optimize.linalg.whitened_factor import WhitenedFactor
from talglm.optimize.objective.blocks import Penalty
from talglm.optimize.objective.curvature import Gram, MixedCurvature, Whitened

SUSPECT = 1e11  # an inflation that the rounding of a sum over many rows could give a collinear column
LOST = 1e26  # errors on the rows grow by the root of the inflation, so this leaves three digits
STORED_DIGITS = 1e-14  # a column that varies by less than this share of its own size is constant
RESIDUAL = 1e-11  # of a column's length: what rounding leaves of it on the rows, if it is collinear
CHANCE = 4  # times its mean, for the squared move of a random mixture of null vectors
_MIXTURES = 2  # of the null vectors, at random: a row that any of them moves is moved by these too
_JITTERS = 10.0 ** np.arange(-14, 0)  # lets one factorisation step over every dependent column
_JITTER_SHARE = 0.1  # where the jitter is this much of what is unexplained, nothing else is
_MOSTLY = 0.5  # of what is unexplained in a whitened column: if rounding accounts for more, it is dependent


class Dependencies(NamedTuple):
    """Which columns are combinations of earlier ones, and how ill-conditioned the others are."""

    dependent: Array  # (p,): a mask of the columns that earlier ones explain
    vectors: (
        Array  # (p, dependent): a null vector for each, which is 1 there and 0 at the other dependent ones
    )
    worst: float  # the largest inflation of the others


def dependencies(gram: Array, among: Array, floor: Array | float = 0.0) -> Dependencies:
    """Return the dependencies that a Gram matrix suggests. `floor` adds to each column's squared length."""
    inflations = np.zeros(len(gram))
    if among.any():  # with U'U the scaled Gram matrix, they are the squared lengths of the columns of U⁻¹
        inverse, _, jitter = _inverse_factor(gram, among, np.diag(gram) + floor)
        inflations[among] = np.einsum("ij,ij->j", inverse, inverse)
        inflations[inflations * jitter > _JITTER_SHARE] = np.inf
        del inverse  # it may be large, and the null vectors take another factor
    dependent = inflations > SUSPECT
    worst = float(inflations[~dependent].max(initial=1.0))
    return Dependencies(dependent, _null_vectors(gram, among, dependent), worst)


def _inverse_factor(gram: Array, among: Array, squares: Array) -> tuple[Array, Array, float]:
    """Return U⁻¹, the lengths and the jitter, where U'U = gram / (lengths lengths') + jitter · I.

    The lengths are the roots of `squares`. The results cover only the columns `among`.
    """
    lengths = np.sqrt(np.where(squares > 0, squares, 1.0))[among]
    upper, jitter = damped_cholesky(gram, among, lengths, _JITTERS)
    return lapack.dtrtri(upper, overwrite_c=True)[0], lengths, jitter


def _null_vectors(gram: Array, among: Array, dependent: Array) -> Array:
    """Return a null vector for each dependent column, with shape (p, dependent).

    It is 1 for that column, and minus the coefficients of its regression on the independent ones.
    """
    if not dependent.any():
        return np.zeros((len(gram), 0))
    vectors = -Cholesky.of(gram, dependent | ~among).solve(gram[:, dependent])
    vectors[dependent] = np.eye(dependent.sum())
    return vectors


def mixtures(vectors: Array, sizes: Array) -> Array:
    """Return random combinations of the vectors, with shape (mixtures, p), from columns of shape (p, k).

    Each vector v is first divided by its length sizes'|v|.
    """
    shares = np.random.default_rng(0).standard_normal((vectors.shape[1], _MIXTURES))
    lengths = sizes @ np.abs(vectors)
    return np.asarray((vectors @ (shares / lengths[:, None])).T)


def _as_columns(layout: ParameterLayout, root: Array) -> Array:
    """Return the triangle nearest to `root` that a pass can write out as new columns.

    Both have shape (fixed, fixed). Every linear predictor gets the first one's columns.
    """
    family = layout.family
    if family.n_predictors > 1:
        first = layout.span(family.n_parameters)
        return np.kron(np.eye(family.n_predictors), root[first, first])
    triangle, n_ancillary = root.copy(), family.n_parameters
    if n_ancillary:  # an ordinal model's thresholds, all moving alike, stand in for the constant
        triangle[:n_ancillary] = 0.0 if family.has_intercept else root[:n_ancillary].mean(axis=0)
    return triangle


def whitening_without(curvature: Whitened, penalty: Penalty, frozen: Array) -> Whitening:
    """Return whitened columns for a smaller model without groupings, into which no `frozen` one enters."""
    root = np.eye(len(frozen))
    root[:, ~frozen] = curvature.root.factor(penalty, frozen).inverse_root
    triangle, n_ancillary = _as_columns(penalty.layout, root), penalty.layout.family.n_parameters
    triangle[:, :n_ancillary] = np.eye(len(triangle), n_ancillary)
    return Whitening(triangle)


@dataclass(frozen=True)
class Dependence:
    """What the curvature of some rows, with a penalty, says of the fixed parameters `among`.

    All that it takes and returns is in the model's own parameters, even if the curvature is whitened. With
    A the design of those rows, H = A'A is their curvature, and P the penalty's. A direction v has the *move*
    |A v|² and the *pull* A'A v.
    """

    curvature: Gram | MixedCurvature | Whitened
    penalty: Penalty
    among: Array
    origins: Array  # for each column, the squared length of the rounding that its stored values have
    known_factor: AbsorbedFactor | WhitenedFactor | None = None  # of these, if it is at hand

    @property
    def whitening(self) -> Whitening | None:
        """Return the whitening that the curvature was summed in, if any."""
        return self.curvature.whitening if isinstance(self.curvature, Whitened) else None

    @cached_property
    def lengths(self) -> Array:
        """Return each column's length on the rows."""
        return np.asarray(np.sqrt(np.abs(np.diag(self.curvature.fixed))))

    @property
    def allowed(self) -> Array:
        """Return how far rounding lets a unit of each column move the rows, within a true null vector."""
        return np.asarray(RESIDUAL * self.lengths + np.sqrt(self.origins))

    @cached_property
    def found(self) -> Dependencies:
        """Return the dependencies. Whitened columns prove theirs, provided that `worst` is moderate."""
        gram, squares = self._gram
        if not self.whitening:
            return dependencies(gram, self.among, squares - np.diag(gram) + SUSPECT * self.origins)
        root, worst = self._inverse_root
        rounding_shares = np.einsum("ij,ij->j", self._rounding @ root, root)  # of what is unexplained
        dependent = self.among & (rounding_shares > _MOSTLY)
        dependent |= self._lost_in_later_classes(self.among & ~dependent)
        vectors = self.whitening.triangle @ _null_vectors(gram, self.among, dependent)
        if dependent.any():  # make each 1 at its own column and 0 at the other dependent ones again
            vectors = solve_triangular(vectors[dependent], vectors.T, trans="T").T
        return Dependencies(dependent, vectors, worst)

    def _lost_in_later_classes(self, among: Array) -> Array:
        """Return a mask of the later predictors' whitened columns, of which the Gram matrix leaves nothing.

        The whitening is the first predictor's. If only that one's penalty determines a collinear column, the
        other predictors' copies of it are still combinations of their other columns.
        """
        layout, (gram, squares) = self.penalty.layout, self._gram
        is_lost = np.zeros(len(among), bool)
        if layout.family.n_predictors > 1 and among.any():
            inverse, _, jitter = _inverse_factor(gram, among, squares)
            is_lost[among] = jitter * np.einsum("ij,ij->j", inverse, inverse) > _JITTER_SHARE
            is_lost[layout.span(0)] = False
        return is_lost

    @property
    def probes(self) -> tuple[Array, ...]:
        """Return directions that move the rows by about 1 at most, if the null vectors are true ones."""
        vectors = self.found.vectors
        suspects = vectors[:, self.lengths @ np.abs(vectors) > 0]
        if self.whitening or not suspects.size:  # an all-zero column needs no proof
            return ()
        probes = mixtures(suspects, self.allowed).T / np.sqrt(suspects.shape[1])
        return tuple(self._with_effects(probes).T)

    def correction(self, pull: Array, frozen: Array) -> Array:
        """Return (H + P)⁻¹ pull. For the pull of a direction, that is its part that moves the rows."""
        factor = self._inner.factor(self._inner_penalty, frozen | ~self.among)
        if not self.whitening:
            return factor.solve(pull)
        return self.whitening.to_model(factor.solve(self.whitening.pulled_back(pull)))

    def left_after(self, correction: Array, move: float, pull: Array) -> float:
        """Return a bound on |A (v − correction)|², from the `move` |A v|² and the `pull` A'A v of a v."""
        size = self.lengths @ np.abs(correction[: len(self.lengths)])
        rounding = ROUNDING * (move + size**2)
        return float(move - 2 * pull @ correction + self.curvature.along(correction) + rounding)

    def are_still(self, moves: Array, pulls: Array, frozen: Array) -> bool:
        """Return whether the `probes` move no row, once the errors of the solves that made them are out.

        `moves` has shape (probes,), and `pulls` (probes, parameters). Both were summed from the rows.
        """
        for move, pull in zip(moves, pulls, strict=True):
            is_still = move < CHANCE or self.left_after(self.correction(pull, frozen), move, pull) < CHANCE
            if not is_still:
                return False
        return True

    def whitened(self) -> Whitening:
        """Return columns that are nearer to orthonormal than those that the curvature was summed in."""
        layout = self.penalty.layout
        root = self._inverse_root[0]
        if layout.family.n_predictors > 1:  # a column that any class leaves out must not enter the others
            in_all = self.among.reshape(layout.family.n_predictors, -1).all(axis=0)
            root = replace(self, among=np.tile(in_all, layout.family.n_predictors))._inverse_root[0]
        n_ancillary = layout.family.n_parameters
        directions = self._with_effects(_as_columns(layout, root))
        directions = np.pad(directions, ((0, layout.size - len(directions)), (0, 0)))  # random effects stay
        directions[:, :n_ancillary] = np.eye(len(directions), n_ancillary)
        return Whitening(self.whitening.to_model(directions) if self.whitening else directions)

    @property
    def _inner(self) -> Gram | MixedCurvature:
        """Return the curvature in the columns that it was summed in."""
        return self.curvature.inner if isinstance(self.curvature, Whitened) else self.curvature

    @cached_property
    def _inner_penalty(self) -> Penalty:
        """Return the penalty in the columns that the curvature was summed in."""
        if isinstance(self.curvature, Whitened):
            return self.curvature.inner_penalty(self.penalty)
        return self.penalty

    @cached_property
    def _absorbed(self) -> AbsorbedFactor | None:
        """Return the factor of the inner curvature, if that has absorbed effects."""
        if not self.penalty.layout.is_absorbed:
            return None
        factor = self.known_factor or self._inner.factor(self._inner_penalty, ~self.among)
        inner = factor.inner if isinstance(factor, WhitenedFactor) else factor
        assert isinstance(inner, AbsorbedFactor)
        return inner

    def _with_effects(self, changes: Array) -> Array:
        """Return changes of shape (p, k), with rows added for any absorbed effects that best undo them."""
        return self._absorbed.with_effects(changes) if self._absorbed else changes

    @cached_property
    def _gram(self) -> tuple[Array, Array]:
        """Return the inner penalised Gram matrix, and the squared lengths that its errors are a share of."""
        if self._absorbed:
            return self._absorbed.within, self._absorbed.squared_lengths
        gram = self._inner_penalty.added_to(self._inner.fixed)
        return gram, np.diag(gram)

    @cached_property
    def _rounding(self) -> Array:
        """Return the Gram matrix that the rounding of the rows would give the inner columns by itself."""
        squares = self.lengths**2 / LOST + self.origins
        is_empty = squares + self.penalty.quadratic.diagonal() == 0
        squares = np.where(is_empty, 1.0, squares)
        if not self.whitening:
            return np.diag(squares)
        return np.asarray((self.whitening.triangle.T * squares) @ self.whitening.triangle)

    @cached_property
    def _inverse_root(self) -> tuple[Array, float]:
        """Return a triangle that whitens the inner columns with their rounding, and their worst inflation."""
        (gram, squares), root = self._gram, np.eye(len(self.among))
        if not self.among.any():
            return root, 1.0
        inverse, lengths, _ = _inverse_factor(
            gram + self._rounding, self.among, squares + np.diag(self._rounding)
        )
        root[np.ix_(self.among, self.among)] = inverse / lengths[:, None]
        # Whitening serves the first linear predictor, and cannot mend what lies between classes.
        layout = self.penalty.layout
        n_first = self.among[: layout.span(layout.family.n_parameters).stop].sum()
        return root, float(np.einsum("ij,ij->j", inverse, inverse)[:n_first].max(initial=0.0))
