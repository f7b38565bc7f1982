"""Between the centred, scaled parameters that are solved for, and the coefficients that users see."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse

from talglm._types import Array
from talglm.formula.encoding import Encoding
from talglm.kernels.predictor import Predictor


@dataclass(frozen=True)
class Coordinates:
    predictor: Predictor
    encoding: Encoding

    @cached_property
    def has_intercept_column(self) -> bool:
        return self.encoding.has_intercept_column and self.encoding.starts_with_intercept

    @cached_property
    def is_slope(self) -> Array:
        """The fixed parameters that are neither an intercept nor the family's own."""
        mask = np.zeros(self.predictor.size, bool)
        self.predictor.split(mask).slopes[:, int(self.has_intercept_column) :] = True
        return mask[: self.predictor.n_fixed]

    def by_parameter(self, by_column: Array, own: float) -> Array:
        """A value for each fixed parameter, from one for each column."""
        family = self.predictor.family
        return np.concatenate([np.full(family.n_parameters, own), np.tile(by_column, family.n_predictors)])

    def _by_column(self, dense: Array, others: float) -> Array:
        values = np.full(self.predictor.basis.width, others)
        values[self.predictor.basis.dense_at] = dense
        return values

    @cached_property
    def scale(self) -> Array:
        return self.by_parameter(self._by_column(self.predictor.basis.scale, 1.0), 1.0)

    @cached_property
    def origin(self) -> Array:
        """How far each parameter's column was moved, in its scaled units."""
        basis = self.predictor.basis
        return self.by_parameter(self._by_column(basis.centre * basis.scale, 0.0), 0.0)

    @cached_property
    def _shift(self) -> Any:
        """What centring moved into the constant columns, or out of each threshold."""
        predictor, family = self.predictor, self.predictor.family
        absorbs = np.zeros(predictor.basis.width)
        absorbs[self.encoding.constant_columns] = -1.0
        origin = scipy.sparse.csr_array(self.origin[None, predictor.span(family.n_parameters)])
        within = [scipy.sparse.csr_array(absorbs[:, None]) @ origin] * family.n_predictors
        thresholds = scipy.sparse.csr_array(np.full((family.n_parameters, 1), 1.0 - family.has_intercept))
        above = scipy.sparse.hstack([thresholds @ origin] * family.n_predictors)
        right = scipy.sparse.vstack([above, scipy.sparse.block_diag(within)])
        return scipy.sparse.hstack(
            [scipy.sparse.csr_array((predictor.n_fixed, family.n_parameters)), right]
        ).tocsr()

    @cached_property
    def to_user(self) -> Any:
        """The sparse matrix from fixed parameters to coefficients."""
        return (scipy.sparse.diags_array(self.scale) + self._shift).tocsr()

    def from_user(self, coefficients: Array) -> Array:
        scaled = coefficients / self.scale
        return np.asarray(scaled - self._shift @ scaled)

    def covariance_to_user(self, covariance: Array) -> Array:
        return np.asarray(self.to_user @ (self.to_user @ covariance).T)

    def at_channels(self, channels: Array) -> Array:
        """The parameters of the model without predictors."""
        parameters = np.zeros(self.predictor.size)
        parts = self.predictor.split(parameters)
        parts.own[:] = channels[: len(parts.own)]
        if self.has_intercept_column:
            parts.slopes[:, 0] = channels[len(parts.own) :]
        return parameters

    @cached_property
    def names(self) -> list[str]:
        family, columns = self.predictor.family, self.encoding.names
        classes = getattr(family, "classes", ())
        if family.has_classes and not family.has_intercept:
            return [*(f"{low}|{high}" for low, high in pairwise(classes)), *columns]
        if family.has_classes:
            return [f"{name}~{column}" for name in classes[1:] for column in columns]
        return [*["log(theta)"] * family.n_parameters, *columns]
