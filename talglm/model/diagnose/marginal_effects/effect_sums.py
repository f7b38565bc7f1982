"""The sums over the rows that give each marginal effect and its gradient.

A quantity with levels is set to each of them, and the rows are encoded again. Any other is differentiated
exactly. Either way, one row of the table gets a vector for each class: the weighted sum of the effect on the
mean, and then the gradient of that sum.

A channel is one of the numbers that a row's mean depends on: the family's own parameters, such as
thresholds, and then the linear predictors. Gradients are found by channel, and carried to the parameters.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from talglm._types import Array
from talglm.data.column_types import empty_batch
from talglm.data.encode.encoder import Encoder
from talglm.errors import DataError
from talglm.families.base import Family
from talglm.inference.record import Record
from talglm.kernels.design import Design
from talglm.kernels.sums import Sums
from talglm.model.diagnose.marginal_effects.quantities import Quantity, reading_column
from talglm.model.diagnose.marginal_effects.rates import DesignRates, Slopes, variable_slopes
from talglm.model.diagnose.marginal_effects.slopes import Side, times
from talglm.model.diagnose.marginal_effects.trees import with_column
from talglm.model.diagnose.scored_rows import ScoredBatch

_CHANNEL_STEP = 1e-4  # of a linear predictor or a threshold, for the derivatives of the classes' means
_FLATTER = 10  # a corner whose one side is so many times flatter than the other takes that side


@dataclass(frozen=True)
class EffectGradients:
    """Sums gradients: one entry for each fixed parameter, and then one for each null direction.

    The last are along the part of that direction which is in the groups' effects. Absorbed effects make up
    for a column that they alias, so that the other columns' effects are still determined.
    """

    in_groups: Sequence[Array]

    @classmethod
    def of(cls, record: Record) -> "EffectGradients":
        """Take the model's null directions, with zeros in place of their fixed parameters."""
        n_fixed = len(record.coefficients)
        size = len(record.parameters)
        directions = record.null_directions
        return cls([np.pad(vector[n_fixed:], (n_fixed, size - len(vector))) for vector in directions])

    def pulled_back(self, rows: ScoredBatch, x: Design, by_channel: Array) -> Array:
        """Return each class's weighted sums over the rows, carried from the channels to the parameters.

        `by_channel` is classes by channels by rows. The result is classes by the entries of a gradient.
        """
        layout = rows.layout
        of_fixed = [layout.pull_back(x, list(of_class), {}) for of_class in by_channel]
        by_predictor = x.block.weigh(by_channel[:, layout.family.n_parameters :])
        of_groups = [(by_predictor * layout.change(x, part)).sum(axis=(1, 2)) for part in self.in_groups]
        return np.column_stack([of_fixed, *of_groups])

    def undefined(self, rows: ScoredBatch) -> Array:
        """Return NaN for each class's estimate and gradient."""
        return np.full((len(rows.mean), 1 + rows.layout.n_fixed + len(self.in_groups)), np.nan)


@dataclass(frozen=True)
class EffectAdder:
    """Adds the sums of each quantity under ("effect of", its column), and the total weight under "weight".

    A quantity's sums are its rows of the table, by classes, by the effect and its gradient.
    """

    encoder: Encoder
    differentiated: Sequence[Quantity]
    switched: Sequence[tuple[Quantity, Encoder]]  # each with an encoder that reads it from its column
    gradients: EffectGradients

    @classmethod
    def of(cls, record: Record, encoder: Encoder, quantities: Sequence[Quantity]) -> "EffectAdder":
        """Return the adder for these quantities, given the model's encoder for the data."""
        differentiated = []
        switched = []
        for quantity in quantities:
            if quantity.levels:
                switched.append((quantity, _encoder_reading(encoder, quantity)))
            else:
                differentiated.append(quantity)
        return cls(encoder, differentiated, switched, EffectGradients.of(record))

    def __call__(self, rows: ScoredBatch, sums: Sums) -> None:
        """Add one batch of rows."""
        sums.add("weight", rows.block.weights.sum())
        rates = DesignRates(self.encoder, rows)
        for quantity in self.differentiated:
            sums.add(("effect of", quantity.column), _derivative(rates, quantity, self.gradients)[None])
        for quantity, encoder in self.switched:
            totals = _totals_by_level(rows, quantity, encoder, self.gradients)
            changes_from_base = np.delete(totals - totals[quantity.base], quantity.base, axis=0)
            sums.add(("effect of", quantity.column), changes_from_base)


def _encoder_reading(encoder: Encoder, quantity: Quantity) -> Encoder:
    """Return an encoder whose variables take the quantity from its column."""
    if quantity.expression.column:
        return encoder
    empty = empty_batch(encoder.types)
    spec = encoder.encoding.spec
    formula = spec.formula.mapped(lambda variable: reading_column(variable, quantity, empty))
    return replace(encoder, encoding=replace(encoder.encoding, spec=replace(spec, formula=formula)))


def _totals_by_level(
    rows: ScoredBatch, quantity: Quantity, encoder: Encoder, gradients: EffectGradients
) -> Array:
    """Return the sums of the means and their gradients, with every row at each level in turn.

    The result is levels by classes by the sum and its gradient.
    """
    assert quantity.levels
    totals = []
    for value in quantity.levels.values:
        batch = with_column(rows.batch, quantity.column, pa.repeat(value, rows.batch.num_rows))
        try:
            block = encoder.with_predictors(rows.block, batch)
        except DataError:  # some variable has no value at this level
            totals.append(gradients.undefined(rows))
            continue
        at_level = replace(rows, block=block)
        slopes = _mean_slopes(rows.layout.family, at_level.eta, at_level.ancillary)
        gradient = gradients.pulled_back(at_level, at_level.x, slopes)
        totals.append(np.column_stack([at_level.mean @ block.weights, gradient]))
    return np.array(totals)


def _derivative(rates: DesignRates, quantity: Quantity, gradients: EffectGradients) -> Array:
    """Return for each class the sum of the means' derivatives, and then its gradient.

    With X' the derivative of the design and η' = X'β, these are Σ μ'(η) η' and Σ μ'(η) X' + μ''(η) η' X.
    """
    rows = rates.rows
    family = rows.layout.family
    slopes = _slopes_at_corners(rates, quantity)
    with np.errstate(invalid="ignore"):
        x_rate = rates.design(slopes)
        eta_rate = rows.layout.change(x_rate, rows.parameters)
    if not np.isfinite(eta_rate).all():
        return gradients.undefined(rows)
    mean_slopes = _mean_slopes(family, rows.eta, rows.ancillary)
    mean_slopes[:, : family.n_parameters] = 0.0  # the thresholds do not move with the quantity
    mean_rates = (mean_slopes[:, family.n_parameters :] * eta_rate).sum(axis=1)
    gradient = gradients.pulled_back(rows, x_rate, mean_slopes)
    gradient += gradients.pulled_back(rows, rows.x, _slope_rates(rows, eta_rate))
    return np.column_stack([mean_rates @ rows.block.weights, gradient])


def _slopes_at_corners(rates: DesignRates, quantity: Quantity) -> Slopes:
    """Return the variables' derivatives. A corner takes the mean of its sides, or a far flatter one."""
    rows = rates.rows
    above = variable_slopes(rates.encoder, quantity.moving, Side(quantity, rows.batch, 1))
    below = variable_slopes(rates.encoder, quantity.moving, Side(quantity, rows.batch, -1))
    if all(np.array_equal(above[variable], below[variable]) for variable in above):
        return above

    def steepness(slopes: Slopes) -> Array:
        """Return how fast each row's fastest linear predictor changes."""
        return np.asarray(np.abs(rows.layout.change(rates.design(slopes), rows.parameters)).max(axis=0))

    with np.errstate(invalid="ignore"):
        steep_above, steep_below = steepness(above), steepness(below)
        is_flatter_below = steep_above > _FLATTER * steep_below
        is_flatter_above = steep_below > _FLATTER * steep_above
        share_above = np.select([is_flatter_below, is_flatter_above], [0.0, 1.0], 0.5)
        return {
            variable: times(share_above, above[variable]) + times(1 - share_above, below[variable])
            for variable in above
        }


def _mean_slopes(family: Family, eta: Array, ancillary: Array) -> Array:
    """Return the derivatives of the means, as classes by channels by rows.

    Those of a link are exact. Those of the probabilities of classes are central differences.
    """
    if not family.has_classes:
        slopes = np.zeros((1, len(ancillary) + 1, eta.shape[1]))
        slopes[:, -1] = family.link_function.slopes(eta, family.mean(eta, ancillary))[0]
        return slopes

    def mean_after(step: Array) -> Array:
        return family.mean(eta + step[len(ancillary) :, None], ancillary + step[: len(ancillary)])

    steps = _CHANNEL_STEP * np.eye(len(ancillary) + len(eta))
    return np.stack([(mean_after(step) - mean_after(-step)) / (2 * _CHANNEL_STEP) for step in steps], axis=1)


def _slope_rates(rows: ScoredBatch, eta_rate: Array) -> Array:
    """Return how fast `_mean_slopes` changes when the linear predictors change at that rate.

    That is μ''(η) η', as classes by channels by rows. For classes it is a central difference along η'.
    """
    family = rows.layout.family
    if not family.has_classes:
        rates = np.zeros((1, len(rows.ancillary) + 1, eta_rate.shape[1]))
        rates[:, -1] = family.link_function.slopes(rows.eta, rows.mean)[1] * eta_rate
        return rates
    speed = np.abs(eta_rate).max(axis=0)
    step = _CHANNEL_STEP * eta_rate / np.where(speed > 0, speed, 1.0)
    above = _mean_slopes(family, rows.eta + step, rows.ancillary)
    below = _mean_slopes(family, rows.eta - step, rows.ancillary)
    return np.asarray((above - below) / (2 * _CHANNEL_STEP) * speed)
