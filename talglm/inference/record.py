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
from talglm.optimize.objective.penalties import Firth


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
    nagq: int = 0  # 1 if the coefficients of a mixed model maximise Laplace's approximation
    reml: bool = True  # False if a linear mixed model was fitted by maximum likelihood

    @property
    def is_firth(self) -> bool:
        """Return whether the penalty is Firth's."""
        return self.penalty == str(Firth())


@dataclass(frozen=True)
class Constrained:
    """A model's bounds and monotone terms, and the coefficients that they act on at the estimate."""

    text: str = ""
    held: tuple[str, ...] = ()  # those that are on a bound, and so do not vary
    tied: tuple[str, ...] = ()  # the others that are part of an equality, as two merged levels are
    monotone: tuple[str, ...] = ()  # the names of the monotone terms


@dataclass(frozen=True)
class Origin:
    """When a model was fitted, to what, and by which talglm. What its file does not say is empty."""

    time: str = ""  # at which the fit ended: ISO 8601, in UTC
    data: str = ""  # as messages name it, and so without a URL's credentials
    version: str = ""


@dataclass(frozen=True)
class Record:
    """The stored facts of a fitted model, from which all its tables and predictions are computed."""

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
    effects: tuple[Array, ...] = ()  # of each absorbed grouping, and then of each random one
    effect_covariances: tuple[Array, ...] = ()  # of random effects
    sensitivities: tuple[Array, ...] = ()  # of the covariance, to one standard error of each variance
    null_directions: tuple[Array, ...] = ()  # changes of the parameters that move no row of the fit
    array_columns: tuple[str, ...] = ()  # the labels of a frame that was given to fit_arrays
    compares_exactly: bool = True  # format 1 made float32 and decimals into float64 first
    smooths: tuple[SmoothTest, ...] = ()  # none if the fit stopped without its information
    smoothness: tuple[float, ...] = ()  # the λ of every smooth's every margin; none before format 3
    constrained: Constrained = Constrained()
    how_read: Mapping[str, Any] = field(default_factory=dict)  # what `Source.how_read` said of the data
    column_types: Mapping[str, str] = field(default_factory=dict)  # by `type_name`; none before format 3
    origin: Origin = field(default=Origin(), compare=False)
    resumed_from_pass: int = field(default=0, compare=False)

    @cached_property
    def coordinates(self) -> Coordinates:
        """Return the map between the coefficients and the solver's parameters."""
        return Coordinates.of(self.encoding, self.family, self.scaling)

    @cached_property
    def parameters(self) -> Array:
        """Return the estimate in the solver's coordinates, with its effects. Aliased columns get zero."""
        return self.coordinates.from_user(np.nan_to_num(self.coefficients), self.effects)

    @cached_property
    def standard_errors(self) -> Array:
        """Return each coefficient's standard error: NaN if it is aliased, and infinite if separated."""
        to_user = self.coordinates.to_user
        scale = self.coordinates.scale  # taken out first, since the square of a tiny unit would underflow
        relative = to_user.multiply(1 / scale[:, None]).tocsr()
        variances = relative.multiply(relative @ self.covariance).sum(axis=1)
        if_negative = np.nan if len(self.encoding.spec.clusterings) > 1 else 0.0  # V_a + V_b − V_ab can be
        errors = scale * np.sqrt(np.where(variances < 0, if_negative, variances))
        errors = np.where(self.is_held, 0.0 * errors, errors)
        errors = np.where(self.separated, np.inf, errors)
        return np.where(np.isnan(self.coefficients), np.nan, errors)

    @cached_property
    def is_held(self) -> Array:
        """Return, for each coefficient, whether it is on a bound."""
        held = set(self.constrained.held)
        return np.array([name in held for name in self.coordinates.names], bool)

    @property
    def random_effects(self) -> tuple[Array, ...]:
        """Return the effects of each random grouping, with shape (levels, effects)."""
        return self.effects[len(self.encoding.absorbed_groups) :]

    def columns_of(self, name: str) -> list[int] | None:
        """Return the indices of a term's coefficients in all classes, or of one coefficient; or else None."""
        layout, names = self.coordinates.layout, self.coordinates.names
        for term, columns in self.encoding.columns_by_term().items():
            if _variables_in(term) in (
                _variables_in(name),
                _variables_in(respelt(name, self.encoding.spec.columns)),
            ):
                indices = []
                for predictor in range(self.family.n_predictors):
                    first = layout.span(self.family.n_parameters + predictor).start
                    indices += [first + column for column in columns]
                return indices
        return [names.index(name)] if name in names else None


def _variables_in(term: str) -> list[str]:
    """Return a term's variables in a form that ignores their order, spaces and kind of quotes."""
    return sorted(term.replace(" ", "").replace('"', "'").split(":"))
