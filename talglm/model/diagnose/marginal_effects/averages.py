"""Average marginal effects: how the mean prediction changes when one quantity changes in every row.

A quantity with levels is set to each of them, and the rows are encoded again. Any other is differentiated
exactly. The gradients with respect to the parameters give standard errors by the delta method.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from talglm._types import Array
from talglm.data.column_types import empty_batch
from talglm.data.encode.encoder import Encoder
from talglm.errors import DataError, DataWarning, SpecError, listing, warn
from talglm.families.base import Family
from talglm.formula.spec import Spec
from talglm.inference.record import Record
from talglm.kernels.design import Design
from talglm.kernels.sums import Sums
from talglm.model.describe.coefficient_tables import estimates_table
from talglm.model.diagnose.marginal_effects.quantities import Quantity, quantities_of, reading_column
from talglm.model.diagnose.marginal_effects.rates import Rates, Slopes, variable_slopes
from talglm.model.diagnose.marginal_effects.slopes import Side, times
from talglm.model.diagnose.marginal_effects.trees import with_column
from talglm.model.diagnose.row_choice import RowChoice
from talglm.model.diagnose.scored_rows import Fitted, open_rows
from talglm.optimize.checks.rank import UNMOVED

_CHANNEL_STEP = 1e-4  # of a linear predictor or a threshold, for the derivatives of the classes' means
_FLATTER = 10  # a corner whose one side is so many times flatter than the other takes that side


def marginal_effects(record: Record, choice: RowChoice, level: float) -> pd.DataFrame:
    """Return the table of average marginal effects over the chosen rows, from one pass."""
    with open_rows(record, choice, needs_response=False) as rows:
        quantities = quantities_of(rows.encoder.encoding, rows.encoder.types)
        if not quantities:
            raise SpecError("The model has no predictor to change, other than its groupings.")
        sums = rows.reduce(
            [_Margins.of(rows.encoder, quantities, _EffectGradients.of(record))], "marginal effects"
        )
    _warn_of_offsets(rows.spec, quantities)

    prefixes = [f"{name}~" for name in getattr(record.family, "classes", ())] or [""]
    names = pd.Index([prefix + label for prefix in prefixes for each in quantities for label in each.labels])
    is_fixed = np.array([each.is_fixed for _ in prefixes for each in quantities for _ in each.labels])
    by_class = np.concatenate([sums["effect of", each.column] for each in quantities]).swapaxes(0, 1)
    means = by_class.reshape(len(names), -1) / sums["weight"]
    estimates, gradients = _checked(record, names, means), means[:, 1 : 1 + len(record.coefficients)]

    # The effects of groups have no covariance here. Only a linear model's fixed part does without it.
    needs_groups = ~is_fixed | bool(record.encoding.absorption and record.family.link != "identity")
    has_no_error = needs_groups | ~gradients.any(axis=1)
    gradients = np.where(has_no_error[:, None], np.nan, gradients)
    return estimates_table(record, estimates, gradients, level).set_axis(names)


def _checked(record: Record, names: pd.Index, means: Array) -> Array:
    """Return the estimates, and warn of those that the fit or the rows leave open.

    Each row of `means` is an estimate and then its gradient, as `_Gradients` gives it.
    """
    estimates = np.where(_are_open(record, means[:, 1:]), np.nan, means[:, 0])
    if np.isnan(estimates).any():
        warn(
            f"The marginal effect of {listing(names[np.isnan(estimates)])} is NaN. Some row has no "
            "derivative or no changed value, or it rests on an aliased column: fit the model without those.",
            DataWarning,
        )
    is_flat = ~means.any(axis=1)
    if is_flat.any():
        warn(
            f"The marginal effect of {listing(names[is_flat])} is 0 and has no standard error, since it "
            "changes the model's columns in none of these rows.",
            DataWarning,
        )
    return estimates


def _warn_of_offsets(spec: Spec, quantities: Sequence[Quantity]) -> None:
    """Warn of the columns that are also in the offset or the exposure."""
    roles = [spec.roles[role] for role in ("offset", "exposure") if role in spec.roles]
    in_offset = {column for role in roles for column in role.columns}
    both = [each.name for each in quantities if each.column in in_offset or each.name in in_offset]
    if both:
        warn(f"The marginal effect of {listing(both)} holds the offset and the exposure fixed.", DataWarning)


def _are_open(record: Record, gradients: Array) -> Array:
    """Return whether the fit leaves each effect open, as that of a column whose copy is held fixed."""
    is_aliased = np.isnan(record.coefficients)
    of_fixed, of_groups = np.split(gradients, [len(is_aliased)], axis=1)
    sizes = np.abs(of_fixed).max(axis=1, initial=0.0)
    directions = [each[: len(is_aliased)] for each in record.null_directions]
    moves = of_fixed @ np.transpose(directions) + of_groups if directions else of_fixed[:, is_aliased]
    return np.asarray(np.abs(moves).max(axis=1, initial=0.0) > UNMOVED * sizes)


@dataclass(frozen=True)
class _EffectGradients:
    """Sums gradients: one entry for each fixed parameter, and then one for each null direction.

    The last are along the part of that direction which is in the groups' effects. Absorbed effects make up
    for a column that they alias, so that the other columns' effects are still determined.
    """

    in_groups: Sequence[Array]

    @classmethod
    def of(cls, record: Record) -> "_EffectGradients":
        n_fixed, size = len(record.coefficients), len(record.parameters)
        return cls([np.pad(each[n_fixed:], (n_fixed, size - len(each))) for each in record.null_directions])

    def pulled_back(self, rows: Fitted, x: Design, by_channel: Array) -> Array:
        """Return each class's weighted sums over the rows, carried from the channels to the parameters."""
        layout = rows.layout
        of_fixed = [layout.pull_back(x, list(of_class), {}) for of_class in by_channel]
        by_predictor = x.block.weigh(by_channel[:, layout.family.n_parameters :])
        of_groups = [(by_predictor * layout.change(x, each)).sum(axis=(1, 2)) for each in self.in_groups]
        return np.column_stack([of_fixed, *of_groups])

    def undefined(self, rows: Fitted) -> Array:
        """Return NaN for each class's estimate and gradient."""
        return np.full((len(rows.mean), 1 + rows.layout.n_fixed + len(self.in_groups)), np.nan)


@dataclass(frozen=True)
class _Margins:
    """Adds each quantity's weighted sums: its rows of the table, by classes, by estimate and gradient."""

    encoder: Encoder
    differentiated: Sequence[Quantity]
    switched: Sequence[tuple[Quantity, Encoder]]  # each with an encoder that reads it from its column
    gradients: _EffectGradients

    @classmethod
    def of(cls, encoder: Encoder, quantities: Sequence[Quantity], gradients: _EffectGradients) -> "_Margins":
        switched = [(each, _reading_column(encoder, each)) for each in quantities if each.levels]
        return cls(encoder, [each for each in quantities if not each.levels], switched, gradients)

    def __call__(self, rows: Fitted, sums: Sums) -> None:
        sums.add("weight", rows.x.block.weights.sum())
        rates = Rates(self.encoder, rows)
        for quantity in self.differentiated:
            sums.add(("effect of", quantity.column), _derivative(rates, quantity, self.gradients)[None])
        for quantity, encoder in self.switched:
            totals = _totals_by_level(rows, quantity, encoder, self.gradients)
            sums.add(
                ("effect of", quantity.column),
                np.delete(totals - totals[quantity.base], quantity.base, axis=0),
            )


def _reading_column(encoder: Encoder, quantity: Quantity) -> Encoder:
    """Return an encoder whose variables take the quantity from its column."""
    if quantity.expression.column:
        return encoder
    empty, spec = empty_batch(encoder.types), encoder.encoding.spec
    formula = spec.formula.mapped(lambda variable: reading_column(variable, quantity, empty))
    return replace(encoder, encoding=replace(encoder.encoding, spec=replace(spec, formula=formula)))


def _totals_by_level(
    rows: Fitted, quantity: Quantity, encoder: Encoder, gradients: _EffectGradients
) -> Array:
    """Return the sums of the means and their gradients, with every row at each level in turn."""
    assert quantity.levels
    totals = []
    for value in quantity.levels.values:
        batch = with_column(rows.batch, quantity.column, pa.repeat(value, rows.batch.num_rows))
        try:
            block = encoder.with_predictors(rows.x.block, batch)
        except DataError:  # some variable has no value at this level
            totals.append(gradients.undefined(rows))
            continue
        there = replace(rows, batch=batch, x=rows.layout.scaling.design(block))
        slopes = _mean_slopes(rows.layout.family, there.eta, there.ancillary)
        gradient = gradients.pulled_back(there, there.x, slopes)
        totals.append(np.column_stack([there.mean @ block.weights, gradient]))
    return np.array(totals)


def _derivative(rates: Rates, quantity: Quantity, gradients: _EffectGradients) -> Array:
    """Return for each class the sum of the means' derivatives, and then its gradient.

    With X' the derivative of the design and η' = X'β, these are Σ μ'(η) η' and Σ μ'(η) X' + μ''(η) η' X.
    """
    rows, family = rates.rows, rates.rows.layout.family
    slopes = _slopes_at_corners(rates, quantity)
    with np.errstate(invalid="ignore"):
        x_rate = rates.design(slopes)
        eta_rate = rows.layout.change(x_rate, rows.parameters)
    if not np.isfinite(eta_rate).all():
        return gradients.undefined(rows)
    first = _mean_slopes(family, rows.eta, rows.ancillary)
    first[:, : family.n_parameters] = 0.0  # the thresholds do not move with the quantity
    mean_rates = (first[:, family.n_parameters :] * eta_rate).sum(axis=1)
    gradient = gradients.pulled_back(rows, x_rate, first)
    gradient += gradients.pulled_back(rows, rows.x, _slope_rates(rows, eta_rate))
    return np.column_stack([mean_rates @ rows.x.block.weights, gradient])


def _slopes_at_corners(rates: Rates, quantity: Quantity) -> Slopes:
    """Return the variables' derivatives. A corner takes the mean of its sides, or a far flatter one."""
    rows = rates.rows
    above, below = (
        variable_slopes(rates.encoder, quantity.moving, Side(quantity, rows.batch, direction))
        for direction in (1, -1)
    )
    if all(np.array_equal(above[variable], below[variable]) for variable in above):
        return above
    with np.errstate(invalid="ignore"):
        rise, fall = (
            np.abs(rows.layout.change(rates.design(side), rows.parameters)).max(axis=0)
            for side in (above, below)
        )
        share = np.select([rise > _FLATTER * fall, fall > _FLATTER * rise], [0.0, 1.0], 0.5)
        return {each: times(share, above[each]) + times(1 - share, below[each]) for each in above}


def _mean_slopes(family: Family, eta: Array, ancillary: Array) -> Array:
    """Return the derivatives of the means: classes by channels by rows."""
    if not family.has_classes:
        slopes = np.zeros((1, len(ancillary) + 1, eta.shape[1]))
        slopes[:, -1] = family.link_function.slopes(eta, family.mean(eta, ancillary))[0]
        return slopes

    def moved(step: Array) -> Array:
        return family.mean(eta + step[len(ancillary) :, None], ancillary + step[: len(ancillary)])

    steps = _CHANNEL_STEP * np.eye(len(ancillary) + len(eta))
    return np.stack([(moved(step) - moved(-step)) / (2 * _CHANNEL_STEP) for step in steps], axis=1)


def _slope_rates(rows: Fitted, eta_rate: Array) -> Array:
    """Return how fast `_mean_slopes` changes when the linear predictors change at that rate."""
    family = rows.layout.family
    if not family.has_classes:
        rates = np.zeros((1, len(rows.ancillary) + 1, eta_rate.shape[1]))
        rates[:, -1] = family.link_function.slopes(rows.eta, rows.mean)[1] * eta_rate
        return rates
    speed = np.abs(eta_rate).max(axis=0)
    step = _CHANNEL_STEP * eta_rate / np.where(speed > 0, speed, 1.0)
    above, below = (_mean_slopes(family, rows.eta + sign * step, rows.ancillary) for sign in (1, -1))
    return np.asarray((above - below) / (2 * _CHANNEL_STEP) * speed)
