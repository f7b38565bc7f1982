"""Penalised blocks: all that is added to the loss, in the solver's coordinates.

A *block* is some parameters, what they add to the objective, and the rule that chooses how much. A user's
ridge, a smooth and a grouping's random effects are all blocks, and a `Penalty` is their sum. Blocks may share
parameters. So any two combine: each rule takes its own blocks out, and treats the others as part of the loss.

A method of a block takes and returns only the block's own parameters, with shape (k,).
"""

from dataclasses import dataclass, field, replace
from enum import Enum
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from talglm._types import Array
from talglm.kernels.layout import ParameterLayout
from talglm.optimize.linalg.dense_or_sparse import diagonal_matrix
from talglm.optimize.linalg.inequalities import Inequalities


class Rule(Enum):
    """What chooses the strength of a block."""

    GIVEN = "given"  # it never changes during a fit
    SMOOTHING = "smoothing"  # `hyperparameters/smoothing.py`
    VARIANCES = "variances"  # `hyperparameters/variances.py`


@dataclass(frozen=True)
class PenalisedBlock:
    """Some parameters and their penalty. This base class adds nothing."""

    parameters: Array | slice  # their places in the vector of all parameters, each once
    rule: Rule = field(default=Rule.GIVEN, kw_only=True)

    def value(self, own: Array) -> float:
        """Return what the block adds to the objective."""
        return float(own @ self.times(own) / 2)

    def gradient(self, own: Array) -> Array:
        """Return the gradient of `value`, if that is smooth, and otherwise zeros."""
        return self.times(own)

    def times(self, step: Array) -> Array:
        """Return the block's curvature times a step."""
        return np.zeros(len(step))

    def scaled(self, share: float) -> Self:
        """Return as much of the block as belongs to that share of the rows."""
        return self

    def in_columns(self, triangle: Array) -> "PenalisedBlock":
        """Return the block for new fixed parameters z, where the old ones are `triangle` @ z.

        Only a smooth penalty has such a form. Any other adds nothing there.
        """
        return PenalisedBlock(self.parameters, rule=self.rule)


@dataclass(frozen=True)
class Ridge(PenalisedBlock):
    """The penalty b' matrix b / 2 on fixed parameters: a user's ridge or prior, or a smooth's roughness."""

    matrix: Any  # (k, k): sparse and positive semi-definite

    @classmethod
    def diagonal(cls, strengths: Array, rule: Rule = Rule.GIVEN) -> "Ridge":
        """Return the penalty Σ strengths · b² / 2, where `strengths` has shape (fixed,)."""
        places = np.flatnonzero(strengths)
        return cls(places, diagonal_matrix(strengths[places]), rule=rule)

    def times(self, step: Array) -> Array:
        """Return matrix @ step."""
        return np.asarray(self.matrix @ step)

    def scaled(self, share: float) -> Self:
        """Return the block with that share of its matrix."""
        return replace(self, matrix=share * self.matrix)

    def in_columns(self, triangle: Array) -> "Ridge":
        """Return the block whose matrix is T' matrix T, with T its own rows of the triangle."""
        rows = triangle[self.parameters]
        matrix = sparse.csr_array(rows.T @ (self.matrix @ rows))
        return replace(self, parameters=np.arange(len(triangle)), matrix=matrix)


@dataclass(frozen=True)
class Lasso(PenalisedBlock):
    """The penalty strengths'|b| on fixed parameters."""

    strengths: Array  # (k,)

    def value(self, own: Array) -> float:
        """Return strengths'|b|."""
        return float(self.strengths @ np.abs(own))

    def scaled(self, share: float) -> Self:
        """Return the block with that share of its strengths."""
        return replace(self, strengths=share * self.strengths)


@dataclass(frozen=True)
class Tilt(PenalisedBlock):
    """The term slopes'b in fixed parameters. It follows something outside the loss, to first order."""

    slopes: Array  # (k,)

    def value(self, own: Array) -> float:
        """Return slopes'b."""
        return float(self.slopes @ own)

    def gradient(self, own: Array) -> Array:
        """Return the slopes."""
        return self.slopes

    def scaled(self, share: float) -> Self:
        """Return the block with that share of its slopes."""
        return replace(self, slopes=share * self.slopes)

    def in_columns(self, triangle: Array) -> "Tilt":
        """Return the block whose slopes are T' slopes, with T its own rows of the triangle."""
        slopes = self.slopes @ triangle[self.parameters]
        return replace(self, parameters=np.arange(len(triangle)), slopes=slopes)


@dataclass(frozen=True)
class Bounds(PenalisedBlock):
    """Linear inequalities on all the fixed parameters. They add nothing, but no step may break them."""

    inequalities: Inequalities


@dataclass(frozen=True)
class Spring(Ridge):
    """The penalty (b − centre)' matrix (b − centre) / 2. A stiff one holds b as an equality would."""

    centre: Array  # (k,)
    n_held: int  # the rank of the matrix

    def value(self, own: Array) -> float:
        """Return the ridge's value at the distance from the centre."""
        return super().value(own - self.centre)

    def gradient(self, own: Array) -> Array:
        """Return matrix @ (b − centre)."""
        return self.times(own - self.centre)

    def in_columns(self, triangle: Array) -> "Ridge":
        """Return the block in the new parameters. It must cover all the fixed ones."""
        return Ridge.in_columns(replace(self, centre=solve_triangular(triangle, self.centre)), triangle)


@dataclass(frozen=True)
class RandomEffects(PenalisedBlock):
    """The penalty Σ |Λ⁻¹u|² / 2 over the levels of one grouping. An absorbed grouping has no block."""

    root: Array  # (effects, effects): Λ, where ΛΛ' is the covariance of a level's u over the dispersion

    def times(self, step: Array) -> Array:
        """Return (ΛΛ')⁻¹ times each level's step."""
        inverse = np.linalg.inv(self.root)
        by_level = step.reshape(-1, len(inverse))
        return np.asarray(by_level @ inverse.T @ inverse).ravel()

    def in_columns(self, triangle: Array) -> "RandomEffects":
        """Return the block as it is, since new columns leave random effects alone."""
        return self


_Kind = TypeVar("_Kind", bound=PenalisedBlock)


@dataclass(frozen=True)
class Penalty:
    """The sum of a model's blocks. Its methods take and return vectors of shape (parameters,)."""

    layout: ParameterLayout
    blocks: tuple[PenalisedBlock, ...] = ()

    # Other penalties

    def plus(self, *blocks: PenalisedBlock) -> "Penalty":
        """Return the penalty with more blocks."""
        return Penalty(self.layout, (*self.blocks, *blocks))

    def without(self, rule: Rule) -> "Penalty":
        """Return the penalty without the blocks whose strength that rule chooses."""
        return Penalty(self.layout, tuple(block for block in self.blocks if block.rule is not rule))

    def with_roots(self, roots: tuple[Array, ...]) -> "Penalty":
        """Return the penalty in which the random groupings have these Λ; or no blocks, if none is given."""
        others = [block for block in self.blocks if not isinstance(block, RandomEffects)]
        spans = [self.layout.effects_span(g) for g in self.layout.random_groupings]
        by_grouping = zip(spans, roots, strict=bool(roots))
        effects = [RandomEffects(span, root, rule=Rule.VARIANCES) for span, root in by_grouping]
        return Penalty(self.layout, (*others, *effects))

    def scaled(self, share: float) -> "Penalty":
        """Return as much of the penalty as belongs to that share of the rows."""
        return Penalty(self.layout, tuple(block.scaled(share) for block in self.blocks))

    def without_kinks(self) -> "Penalty":
        """Return the penalty without any lasso or bounds."""
        smooth = (block for block in self.blocks if not isinstance(block, Lasso | Bounds))
        return Penalty(self.layout, tuple(smooth))

    def in_columns(self, triangle: Array) -> "Penalty":
        """Return the smooth part, for new fixed parameters z where the old ones are `triangle` @ z."""
        return Penalty(self.layout, tuple(block.in_columns(triangle) for block in self.blocks))

    # The function

    def value(self, parameters: Array) -> float:
        """Return the whole penalty at those parameters."""
        return float(sum(block.value(parameters[block.parameters]) for block in self.blocks))

    def gradient(self, parameters: Array) -> Array:
        """Return the gradient of all but the L1 part."""
        gradient = np.zeros(len(parameters))
        for block in self.blocks:
            gradient[block.parameters] += block.gradient(parameters[block.parameters])
        return gradient

    def times(self, step: Array) -> Array:
        """Return P step, where P is the penalty's curvature."""
        product = np.zeros(len(step))
        for block in self.blocks:
            product[block.parameters] += block.times(step[block.parameters])
        return product

    def lasso_change(self, parameters: Array, step: Array) -> float:
        """Return how much the L1 part rises over the step. It is convex, so that bounds its slope."""
        if self.lasso is None:
            return 0.0
        fixed = slice(self.layout.n_fixed)
        return float(self.lasso @ (np.abs(parameters[fixed] + step[fixed]) - np.abs(parameters[fixed])))

    # The blocks of each kind, gathered as the linear algebra takes them

    def _of_kind(self, kind: type[_Kind]) -> list[_Kind]:
        return [block for block in self.blocks if isinstance(block, kind)]

    @cached_property
    def quadratic(self) -> Any:
        """Return the fixed parameters' part of P, as a sparse matrix of shape (fixed, fixed)."""
        places = np.arange(self.layout.n_fixed)
        total = sparse.csr_array((len(places),) * 2)
        for block in self._of_kind(Ridge):
            own, entries = places[block.parameters], block.matrix.tocoo()
            total += sparse.csr_array((entries.data, (own[entries.row], own[entries.col])), total.shape)
        return total

    def added_to(self, curvature: Array) -> Array:
        """Return a dense curvature of shape (fixed, fixed) plus `quadratic`; uncopied, if that is zero."""
        return np.asarray(curvature + self.quadratic) if self.quadratic.nnz else curvature

    @cached_property
    def lasso(self) -> Array | None:
        """Return the L1 part's strength for each fixed parameter, or None if there is no such part."""
        strengths = np.zeros(self.layout.n_fixed)
        for block in self._of_kind(Lasso):
            strengths[block.parameters] += block.strengths
        return strengths if self._of_kind(Lasso) else None

    @cached_property
    def bounds(self) -> Inequalities | None:
        """Return all the inequalities on the fixed parameters, or None if there are none."""
        parts = [block.inequalities for block in self._of_kind(Bounds)]
        if len(parts) > 1:
            return Inequalities.joined(parts)
        return parts[0] if parts else None

    @property
    def n_held(self) -> int:
        """Return how many degrees of freedom its springs take from the fixed parameters."""
        return sum(block.n_held for block in self._of_kind(Spring))

    @property
    def roots(self) -> tuple[Array, ...]:
        """Return the Λ of each random grouping, or none before the first variances are known."""
        return tuple(block.root for block in self._of_kind(RandomEffects))
