"""Everything that a fitted model holds. It holds no rows."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from talglm._types import Array
from talglm.families.base import Family
from talglm.formula.coding.encoding import Encoding
from talglm.formula.notation.terms import respelt
from talglm.inference.smooths import SmoothTest
from talglm.inference.statistics import Statistics
from talglm.kernels.design import ColumnScaling
from talglm.kernels.request import Read
from talglm.optimize.objective.coordinates import Coordinates


@dataclass(frozen=True)
class Method:
    """How the estimate and its errors were made."""

    solver: str
    is_exact: bool
    trouble: str  # why it has not converged, if it has not
    covariance: str  # a value of the option `cov`, or "cluster"; "none" under an L1 penalty
    n_clusters: int | None
    penalty: str
    is_theta_estimated: bool
    is_from_arrays: bool


@dataclass(frozen=True)
class Record:
    encoding: Encoding
    family: Family
    scaling: ColumnScaling
    coefficients: Array  # in the users' units; NaN if aliased
    # In the basis's units: about a far origin, the variance of a prediction would cancel away.
    covariance: Array
    separated: Array
    null_channels: Array
    statistics: Statistics
    method: Method
    missing: dict[str, int]
    history: tuple[Read, ...]
    effects: tuple[Array, ...] = ()  # random or absorbed
    effect_covariances: tuple[Array, ...] = ()  # of random effects
    sensitivities: tuple[Array, ...] = ()  # of the covariance, to one standard error of each variance
    null_directions: tuple[Array, ...] = ()  # changes of the parameters that move no row of the fit
    array_columns: tuple[str, ...] = ()  # the labels of a frame that was given to fit_arrays
    compares_exactly: bool = True  # format 1 made float32 and decimals into float64 first
    smooths: tuple[SmoothTest, ...] = ()  # none if the fit stopped without its information
    how_read: Mapping[str, Any] = field(default_factory=dict)  # what `Source.how_read` said of the data
    resumed_from_pass: int = field(default=0, compare=False)

    @cached_property
    def coordinates(self) -> Coordinates:
        return Coordinates.of(self.encoding, self.family, self.scaling)

    @cached_property
    def parameters(self) -> Array:
        return self.coordinates.from_user(np.nan_to_num(self.coefficients), self.effects)

    @cached_property
    def standard_errors(self) -> Array:
        to_user = self.coordinates.to_user
        scale = self.coordinates.scale  # taken out first, since the square of a tiny unit would underflow
        relative = to_user.multiply(1 / scale[:, None]).tocsr()
        variances = relative.multiply(relative @ self.covariance).sum(axis=1)
        least = np.nan if len(self.encoding.spec.clusterings) > 1 else 0.0  # V_a + V_b − V_ab may be negative
        errors = scale * np.sqrt(np.where(variances < 0, least, variances))
        return np.where(np.isnan(self.coefficients), np.nan, np.where(self.separated, np.inf, errors))

    def columns_of(self, name: str) -> list[int] | None:
        """The coefficients of a term, over all classes; or a single coefficient."""
        layout, names = self.coordinates.layout, self.coordinates.names
        for term, columns in self.encoding.columns_by_term().items():
            if _parts(term) in (_parts(name), _parts(respelt(name, self.encoding.spec.columns))):
                channels = range(
                    self.family.n_parameters, self.family.n_parameters + self.family.n_predictors
                )
                return [layout.span(channel).start + j for channel in channels for j in columns]
        return [names.index(name)] if name in names else None


def _parts(term: str) -> list[str]:
    return sorted(term.replace(" ", "").replace('"', "'").split(":"))
