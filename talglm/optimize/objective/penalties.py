"""Penalties as users give them, and the blocks that they become."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from talglm._types import TINY, Array
from talglm.errors import SpecError, check_number, suggestion
from talglm.families.base import Family
from talglm.formula.coding.smooths import Smooth
from talglm.formula.notation.terms import Term
from talglm.formula.spec import Spec
from talglm.optimize.objective import named_terms
from talglm.optimize.objective.blocks import Lasso, PenalisedBlock, Penalty, Ridge, Rule
from talglm.optimize.objective.coordinates import Coordinates
from talglm.optimize.objective.data_summary import DataSummary

_ASYMMETRY = 1e-8  # that rounding may leave in a P of unit diagonal
_INDEFINITE = 1e-9  # how far below zero rounding may leave an eigenvalue of such a P


@dataclass(frozen=True)
class ElasticNet:
    """A penalty that adds alpha · (l1_ratio · |b|₁ + (1 − l1_ratio) · |b|² / 2) to half the mean deviance.

    The scale is that of scikit-learn and glum. The intercept is free. Columns are in their own units; or with
    `standardize`, in their standard deviations, as in glmnet. Coefficients keep their own units.

    `factors` multiplies the penalty of some terms or coefficients, by name, and 0 frees them. A coefficient's
    factor takes the place of its term's. Unlike glmnet's, the factors are not rescaled.

    >>> lasso = ElasticNet(alpha=0.01, l1_ratio=1.0, factors={"age": 0})
    """

    alpha: float
    l1_ratio: float = 0.0
    standardize: bool = False
    factors: Mapping[str, float] | None = field(default=None, hash=False)

    def __post_init__(self) -> None:
        check_number("alpha", self.alpha, 0)
        check_number("l1_ratio", self.l1_ratio, 0, 1)
        if not isinstance(self.standardize, bool | np.bool_):
            raise SpecError(f"standardize must be True or False, not {self.standardize!r}.")
        factors = named_terms.by_name("factors", self.factors, "{'x': 0}")
        for key, factor in factors.items():
            check_number(f"The factor of {key}", factor, 0)
        object.__setattr__(self, "factors", {key: float(factors[key]) for key in sorted(factors)} or None)

    def __repr__(self) -> str:  # checkpoints compare it
        more = ", standardize=True" if self.standardize else ""
        if self.factors:
            more += f", factors={self.factors!r}"
        return f"ElasticNet(alpha={self.alpha!r}, l1_ratio={self.l1_ratio!r}{more})"


@dataclass(frozen=True, eq=False)
class Quadratic:
    """A penalty that adds b'Pb / 2 to the summed negative log-likelihood: a Gaussian prior of precision P.

    P is positive semi-definite: a DataFrame labelled by coefficient names (those left out are free),
    or a dense or sparse matrix over all the coefficients, in the order of `Model.coef`.

    >>> smooth = Quadratic(pd.DataFrame([[1, -1], [-1, 1]], index=["x1", "x2"], columns=["x1", "x2"]))
    """

    P: Any

    def __post_init__(self) -> None:
        matrix = self._matrix()
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not np.isfinite(matrix.data).all():
            raise SpecError(
                f"The penalty's P must be a square matrix of finite numbers; its shape is {matrix.shape}."
            )
        used = np.unique(np.concatenate(matrix.nonzero()))
        core = matrix[used][:, used].toarray()
        size = np.sqrt(np.abs(np.diag(core))) + np.sqrt(TINY)
        core /= np.outer(size, size)
        if np.abs(core - core.T).max(initial=0) > _ASYMMETRY:
            raise SpecError("The penalty's P must be symmetric.")
        try:
            np.linalg.cholesky(core + _INDEFINITE * np.eye(len(core)))
        except np.linalg.LinAlgError:
            raise SpecError("The penalty's P must be positive semi-definite.") from None

    def __repr__(self) -> str:
        matrix = self._matrix()
        labels = list(self.P.index) if isinstance(self.P, pd.DataFrame) else None
        content = repr((labels, np.array(matrix.nonzero()).tolist(), matrix.data.tolist()))
        digest = hashlib.sha256(content.encode()).hexdigest()[:12]
        return f"Quadratic({matrix.shape[0]} x {matrix.shape[1]}, {digest})"

    def _matrix(self) -> Any:
        """Return P as a sparse matrix. A DataFrame's columns are first put in the order of its rows."""
        values = self.P
        if isinstance(values, pd.DataFrame):
            is_unique = values.index.is_unique and values.columns.is_unique
            if set(values.index) != set(values.columns) or not is_unique:
                raise SpecError(
                    "The penalty's P must have the same coefficient names on its rows and columns."
                )
            values = values[list(values.index)]
        try:
            values = values if scipy.sparse.issparse(values) else np.asarray(values, float)
            return scipy.sparse.csr_array(values, dtype=float)
        except (TypeError, ValueError):
            raise SpecError("The penalty's P must be a square matrix of finite numbers.") from None

    def _over(self, names: list[str], skipped: int) -> Any:
        """Return P over all the fixed parameters, of which the first `skipped` are not coefficients."""
        matrix = self._matrix().tocoo()
        positions = {name: j for j, name in enumerate(names) if j >= skipped}
        labels = list(self.P.index) if isinstance(self.P, pd.DataFrame) else list(positions)
        if len(labels) != matrix.shape[0]:
            raise SpecError(
                f"The penalty's P has {matrix.shape[0]} rows, but the model has {len(labels)} coefficients, "
                "counting any intercept. Label P with their names to penalise only some."
            )
        for label in labels:
            if label not in positions:
                raise SpecError(
                    f"The penalty names {label!r}, which is no coefficient. {suggestion(label, positions)}"
                )
        indices = np.array([positions[label] for label in labels], int)
        places = (indices[matrix.row], indices[matrix.col])
        return scipy.sparse.csr_array((matrix.data, places), (len(names),) * 2)


@dataclass(frozen=True)
class Firth:
    """A penalty that adds −log|X'WX| / 2 to the negative log-likelihood, which is Jeffreys' prior.

    It is for the binomial and Poisson families. It keeps every estimate finite under separation, and with the
    logit or the log link it removes most of their bias (Firth, 1993).

    >>> penalty = Firth()
    """


UsersPenalty = ElasticNet | Quadratic | Firth | None


def penalty_of(
    given: ElasticNet | Quadratic | None, coordinates: Coordinates, rows: DataSummary | None
) -> Penalty:
    """Return a user's penalty as blocks in the solver's coordinates, with any that the formula's `sp` gives.

    Only an elastic net depends on the `rows`: their weight turns its mean loss into a sum.
    """
    layout = coordinates.layout
    of_formula = [smooth for smooth in coordinates.smooths if (smooth.sp > 0).any()]
    penalty = Penalty(layout, tuple(roughness_of(smooth, smooth.sp) for smooth in of_formula))
    if given is None:
        return penalty
    if isinstance(given, Quadratic):
        matrix = given._over(coordinates.names, int(layout.family.estimates_theta))
        matrix = (coordinates.to_user.T @ matrix @ coordinates.to_user).tocsr()
        return penalty.plus(Ridge(slice(layout.n_fixed), matrix))
    assert rows
    return penalty.plus(*_blocks_of_net(given, coordinates, rows))


def roughness_of(smooth: Smooth, lambdas: Array) -> Ridge:
    """Return a smooth's block, given a λ for each of its margins. One that is not known yet is NaN."""
    strengths = np.nan_to_num(lambdas) @ smooth.roughness
    return Ridge(smooth.columns, scipy.sparse.diags_array(strengths).tocsr(), rule=Rule.SMOOTHING)


def _blocks_of_net(
    net: ElasticNet, coordinates: Coordinates, rows: DataSummary
) -> tuple[PenalisedBlock, ...]:
    """Return an elastic net's ridge, and its lasso if it has one."""
    scale = coordinates.scale
    if net.standardize:
        assert rows.spreads is not None
        scale = coordinates.by_parameter(rows.spreads, 1.0)
    strength = rows.weight * net.alpha * factors_of(net, coordinates)
    ridge = Ridge.diagonal(strength * (1 - net.l1_ratio) * scale**2)
    if not has_lasso(net):
        return (ridge,)
    return ridge, Lasso(slice(len(strength)), strength * net.l1_ratio * scale)


def factors_of(net: ElasticNet, coordinates: Coordinates) -> Array:
    """Return what multiplies the net's strength for each fixed parameter. Zero leaves it free."""
    factors = 1.0 * coordinates.is_slope
    for smooth in coordinates.smooths:  # each has a penalty of its own
        factors[smooth.columns] = 0.0
    given = net.factors or {}
    places = {key: named_terms.parameters_named("factors", key, coordinates) for key in given}
    for key in sorted(given, key=lambda key: -len(places[key])):  # a coefficient comes after its term
        factors[places[key]] = given[key]
    return factors


def check_factors(net: ElasticNet, spec: Spec, family: Family) -> None:
    """Raise a SpecError for whatever the formula alone shows to be wrong with a net's factors."""
    given = net.factors or {}
    first_keys: dict[Term, str] = {}
    for key, owner in named_terms.check_keys("factors", given, spec, family).items():
        if given[key] and not owner:
            raise SpecError(f"factors cannot penalise {key}, since intercepts and thresholds are free.")
        term = named_terms.term_named(key, spec)
        if term is not None and given[first_keys.setdefault(term, key)] != given[key]:
            raise SpecError(f"factors gives two values to one term, as {first_keys[term]!r} and {key!r}.")


def has_lasso(penalty: UsersPenalty) -> bool:
    """Return whether a user's penalty has an L1 part."""
    return isinstance(penalty, ElasticNet) and penalty.alpha * penalty.l1_ratio > 0
