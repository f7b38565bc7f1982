"""Between the centred, scaled parameters that are solved for, and the coefficients that users see."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse

from talglm._types import Array
from talglm.families.base import Family
from talglm.formula.coding.encoding import Encoding, Smooth
from talglm.kernels.design import ColumnScaling
from talglm.kernels.layout import ParameterLayout


@dataclass(frozen=True)
class Coordinates:
    layout: ParameterLayout
    encoding: Encoding

    @classmethod
    def of(cls, encoding: Encoding, family: Family, scaling: ColumnScaling) -> "Coordinates":
        groups = tuple((len(group.levels), len(group.correlation_sets)) for group in encoding.groups)
        return cls(ParameterLayout(family, scaling, groups, bool(encoding.spec.formula.absorbed)), encoding)

    @cached_property
    def factor_spans(self) -> list[slice]:
        """The columns of each run that has a factor."""
        return [slice(p.start, p.start + p.width) for p in self.encoding.runs if p.codings]

    @cached_property
    def smooths(self) -> list[Smooth]:
        """For each linear predictor, with its parameters' places and in their units."""
        family, smooths = self.layout.family, []
        prefixes = [f"{name}~" for name in getattr(family, "classes", ())[1:] if family.has_intercept] or [""]
        for predictor, prefix in enumerate(prefixes):
            for name, columns, roughness in self.encoding.smooths:
                at = self.layout.span(family.n_parameters + predictor).start + columns
                smooths.append(Smooth(prefix + name, at, roughness * self.scale[at] ** 2))
        return smooths

    @cached_property
    def has_intercept_column(self) -> bool:
        return self.encoding.has_intercept_column and self.encoding.starts_with_intercept

    @property
    def effects_have_constant(self) -> bool:
        """Whether the first absorbed grouping does an intercept's work, and takes up the centring."""
        return self.layout.is_absorbed and self.layout.family.has_intercept

    @property
    def has_constant(self) -> bool:
        return self.has_intercept_column or self.effects_have_constant

    @cached_property
    def is_slope(self) -> Array:
        """The fixed parameters that are neither an intercept nor the family's own."""
        mask = np.zeros(self.layout.size, bool)
        self.layout.split(mask).slopes[:, int(self.has_intercept_column) :] = True
        return mask[: self.layout.n_fixed]

    def by_parameter(self, by_column: Array, ancillary: float) -> Array:
        """A value for each fixed parameter, from one for each column."""
        family = self.layout.family
        return np.append(np.full(family.n_parameters, ancillary), np.tile(by_column, family.n_predictors))

    def _by_column(self, dense: Array, others: float) -> Array:
        values = np.full(self.layout.scaling.width, others)
        values[self.layout.scaling.dense_at] = dense
        return values

    @cached_property
    def scale(self) -> Array:
        return self.by_parameter(self._by_column(self.layout.scaling.scale, 1.0), 1.0)

    @cached_property
    def origin(self) -> Array:
        """How far each parameter's column was moved, in its scaled units."""
        scaling = self.layout.scaling
        return self.by_parameter(self._by_column(scaling.centre * scaling.scale, 0.0), 0.0)

    @cached_property
    def _shift(self) -> Any:
        """What centring moved into the constant columns, or out of each threshold."""
        layout, family = self.layout, self.layout.family
        absorbs = np.zeros(layout.scaling.width)
        absorbs[self.encoding.constant_columns] = -1.0
        origin = scipy.sparse.csr_array(self.origin[None, layout.span(family.n_parameters)])
        within = [scipy.sparse.csr_array(absorbs[:, None]) @ origin] * family.n_predictors
        thresholds = scipy.sparse.csr_array(np.full((family.n_parameters, 1), 1.0 - family.has_intercept))
        above = scipy.sparse.hstack([thresholds @ origin] * family.n_predictors)
        right = scipy.sparse.vstack([above, scipy.sparse.block_diag(within)])
        left = scipy.sparse.csr_array((layout.n_fixed, family.n_parameters))
        return scipy.sparse.hstack([left, right]).tocsr()

    @cached_property
    def to_user(self) -> Any:
        """The sparse matrix from fixed parameters to coefficients."""
        return (scipy.sparse.diags_array(self.scale) + self._shift).tocsr()

    def from_user(self, coefficients: Array, effects: Sequence[Array] = ()) -> Array:
        scaled = coefficients / self.scale
        fixed = scaled - self._shift @ scaled
        return np.concatenate([fixed, *(each.ravel() for each in self._moved(effects, self.origin @ fixed))])

    def effects_to_user(self, parameters: Array) -> list[Array]:
        return self._moved(
            self.layout.split(parameters).effects, -self.origin @ parameters[: len(self.origin)]
        )

    def _moved(self, effects: Sequence[Array], constant: Array) -> list[Array]:
        return [each + constant * (self.effects_have_constant and not g) for g, each in enumerate(effects)]

    def covariance_to_user(self, covariance: Array) -> Array:
        return np.asarray(self.to_user @ (self.to_user @ covariance).T)

    def at_channels(self, channels: Array) -> Array:
        """The parameters of the model without predictors."""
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
        family, columns = self.layout.family, self.encoding.names
        classes = getattr(family, "classes", ())
        if family.has_classes and not family.has_intercept:
            return [*(f"{low}|{high}" for low, high in pairwise(classes)), *columns]
        if family.has_classes:
            return [f"{name}~{column}" for name in classes[1:] for column in columns]
        return [*["log(theta)"] * family.n_parameters, *columns]
