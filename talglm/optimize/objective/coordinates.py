"""Between the centred, scaled parameters that are solved for, and the coefficients that users see.

The solver sees a dense column x as (x − centre) · scale. So a slope b for it is a coefficient of b · scale,
and the constant has to give back b · centre · scale.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, product
from typing import Any

import numpy as np
import scipy.sparse

from talglm._types import Array
from talglm.families.base import Family
from talglm.formula.coding.encoding import Encoding
from talglm.formula.coding.smooths import Smooth
from talglm.kernels.design import ColumnScaling
from talglm.kernels.layout import ParameterLayout
from talglm.optimize.linalg.dense_or_sparse import diagonal_matrix


@dataclass(frozen=True)
class Coordinates:
    """The parameters of one model: their layout, their names, and the map to the user's coefficients."""

    layout: ParameterLayout
    encoding: Encoding

    @classmethod
    def of(cls, encoding: Encoding, family: Family, scaling: ColumnScaling) -> "Coordinates":
        """Return the coordinates of a model with these columns, this family and this scaling."""
        groups = tuple((len(group.levels), len(group.correlation_sets)) for group in encoding.groups)
        absorbed = tuple(range(len(encoding.absorbed_groups)))
        sloped = tuple(g for g, group in enumerate(encoding.groups) if not group.has_only_intercept)
        return cls(ParameterLayout(family, scaling, groups, absorbed, sloped), encoding)

    @cached_property
    def factor_spans(self) -> list[slice]:
        """Return the columns of each run that has a factor."""
        return [slice(run.start, run.start + run.width) for run in self.encoding.runs if run.codings]

    @cached_property
    def sparse_at(self) -> Array:
        """Return the columns of numbers that blocks hold sparsely."""
        of_numbers = np.array([run.start for run in self.encoding.dense_runs], np.intp)
        return np.setdiff1d(of_numbers, self.layout.scaling.dense_at)

    @cached_property
    def smooths(self) -> list[Smooth]:
        """Return each predictor's smooths, with their parameters' indices and in the solver's units."""
        family = self.layout.family
        prefixes = [""]
        if family.has_classes and family.has_intercept:  # multinomial
            prefixes = [f"{name}~" for name in getattr(family, "classes", ())[1:]] or prefixes
        smooths = []
        for predictor, prefix in enumerate(prefixes):
            first = self.layout.span(family.n_parameters + predictor).start
            for smooth in self.encoding.smooths:
                indices = first + smooth.columns
                roughness = smooth.roughness * self.scale[indices] ** 2
                smooths.append(
                    smooth._replace(name=prefix + smooth.name, columns=indices, roughness=roughness)
                )
        return smooths

    @cached_property
    def is_bend(self) -> Array:
        """Return a mask of the fixed parameters that a smooth's penalty holds."""
        mask = np.zeros(self.layout.n_fixed, bool)
        for smooth in self.smooths:
            mask[smooth.columns] = smooth.is_penalised
        return mask

    @cached_property
    def has_intercept_column(self) -> bool:
        """Return whether the design's first column is an intercept."""
        return self.encoding.has_intercept_column and self.encoding.starts_with_intercept

    @property
    def effects_have_constant(self) -> bool:
        """Return whether the first absorbed grouping does an intercept's work, and takes up the centring."""
        return self.layout.is_absorbed and self.layout.family.has_intercept

    @property
    def has_constant(self) -> bool:
        """Return whether the model has an intercept, or absorbed effects in its place."""
        return self.has_intercept_column or self.effects_have_constant

    @cached_property
    def is_slope(self) -> Array:
        """Return a mask of the fixed parameters that are neither an intercept nor the family's own."""
        mask = np.zeros(self.layout.size, bool)
        self.layout.split(mask).slopes[:, int(self.has_intercept_column) :] = True
        return mask[: self.layout.n_fixed]

    def by_parameter(self, by_column: Array, ancillary: float) -> Array:
        """Return a value for each fixed parameter: its column's, or `ancillary` for the family's own."""
        family = self.layout.family
        return np.append(np.full(family.n_parameters, ancillary), np.tile(by_column, family.n_predictors))

    def _by_column(self, dense: Array, others: float) -> Array:
        """Return a value for each column: those of `dense` for the dense ones, and `others` elsewhere."""
        values = np.full(self.layout.scaling.width, others)
        values[self.layout.scaling.dense_at] = dense
        return values

    @cached_property
    def scale(self) -> Array:
        """Return what each fixed parameter's column was multiplied by, or 1 if it was not scaled."""
        return self.by_parameter(self._by_column(self.layout.scaling.scale, 1.0), 1.0)

    @cached_property
    def origin(self) -> Array:
        """Return how far each fixed parameter's column was moved by centring, in its scaled units."""
        scaling = self.layout.scaling
        return self.by_parameter(self._by_column(scaling.centre * scaling.scale, 0.0), 0.0)

    @cached_property
    def _shift(self) -> Any:
        """Return the sparse matrix, of shape (fixed, fixed), that gives back what centring has moved.

        With m = origin' slopes, its product with the parameters is −m for each column that makes up the
        constant, and +m for each threshold of an ordinal model.
        """
        layout, family = self.layout, self.layout.family
        is_ordinal = not family.has_intercept
        thresholds = np.arange(family.n_parameters if is_ordinal else 0)
        constants = np.array(self.encoding.constant_columns, np.intp)
        signs = np.append(np.ones(len(thresholds)), -np.ones(len(constants)))
        rows, columns, values = [], [], []
        for predictor in range(family.n_predictors):
            span = layout.span(family.n_parameters + predictor)
            centred = span.start + np.flatnonzero(self.origin[span])
            rows.append(np.repeat(np.append(thresholds, span.start + constants), len(centred)))
            columns.append(np.tile(centred, len(signs)))
            values.append(np.outer(signs, self.origin[centred]).ravel())
        places = np.concatenate(rows), np.concatenate(columns)
        return scipy.sparse.csr_array((np.concatenate(values), places), shape=(layout.n_fixed,) * 2)

    @cached_property
    def to_user(self) -> Any:
        """Return the sparse matrix A, of shape (fixed, fixed), with coefficients = A @ parameters."""
        return diagonal_matrix(self.scale) + self._shift

    def from_user(self, coefficients: Array, effects: Sequence[Array] = ()) -> Array:
        """Return the vector of parameters, from the user's coefficients and each grouping's effects."""
        scaled = coefficients / self.scale
        fixed = scaled - self._shift @ scaled
        shifted = self._with_constant(effects, self.origin @ fixed)
        return np.concatenate([fixed, *(by_level.ravel() for by_level in shifted)])

    def effects_to_user(self, parameters: Array) -> list[Array]:
        """Return each grouping's effects as the user sees them, with shape (levels, effects)."""
        fixed = parameters[: len(self.origin)]
        return self._with_constant(self.layout.split(parameters).effects, -self.origin @ fixed)

    def _with_constant(self, effects: Sequence[Array], constant: Array) -> list[Array]:
        """Return copies of the effects. A first grouping that is the intercept has the constant added."""
        shifts = np.zeros(len(effects))
        if self.effects_have_constant:
            shifts[:1] = constant
        return [by_level + shift for by_level, shift in zip(effects, shifts, strict=True)]

    def covariance_to_user(self, covariance: Array) -> Array:
        """Return A V A', the coefficients' covariance, from that V of the fixed parameters."""
        return np.asarray(self.to_user @ (self.to_user @ covariance).T)

    def at_channels(self, channels: Array) -> Array:
        """Return the parameters of the model without predictors.

        `channels` has the family's own parameters, and then the constant value of each linear predictor.
        """
        parameters = np.zeros(self.layout.size)
        parts = self.layout.split(parameters)
        parts.ancillary[:] = channels[: len(parts.ancillary)]
        if self.has_intercept_column:
            parts.slopes[:, 0] = channels[len(parts.ancillary) :]
        elif self.effects_have_constant:
            parts.effects[0][:] = channels[-1]
        return parameters

    @cached_property
    def names(self) -> list[str]:
        """Return the name of each fixed parameter, as the table of coefficients shows it."""
        family, columns = self.layout.family, self.encoding.names
        classes = getattr(family, "classes", ())
        if family.has_classes and not family.has_intercept:  # ordinal
            return [*(f"{low}|{high}" for low, high in pairwise(classes)), *columns]
        if family.has_classes:  # multinomial
            return [f"{name}~{column}" for name, column in product(classes[1:], columns)]
        return ["log(theta)"] * family.n_parameters + list(columns)
