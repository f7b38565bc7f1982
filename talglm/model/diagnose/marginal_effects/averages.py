"""Average marginal effects: how the mean prediction changes when one quantity changes in every row.

One pass sums each effect and its gradient with respect to the parameters. The gradients give standard errors
by the delta method, and tell which effects the fit does not determine.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from talglm._types import Array
from talglm.errors import DataWarning, SpecError, listing, warn
from talglm.formula.spec import Spec
from talglm.inference.record import Record
from talglm.model.describe.coefficient_tables import estimates_table
from talglm.model.diagnose.marginal_effects.effect_sums import EffectAdder
from talglm.model.diagnose.marginal_effects.explained import WithinGroups
from talglm.model.diagnose.marginal_effects.quantities import Quantity, quantities_of
from talglm.model.diagnose.row_choice import RowChoice
from talglm.model.diagnose.scored_rows import open_rows
from talglm.optimize.checks.rank import UNMOVED


def marginal_effects(record: Record, choice: RowChoice, level: float) -> pd.DataFrame:
    """Return the table of average marginal effects over the chosen rows, from one pass."""
    with open_rows(record, choice, needs_response=False) as rows:
        quantities = quantities_of(rows.encoder.encoding, rows.encoder.types)
        if not quantities:
            raise SpecError("The model has no predictor to change, other than its groupings.")
        without_term = [quantity for quantity in quantities if not quantity.has_own_term]
        within = WithinGroups(rows.encoder.encoding.absorbed_groups, without_term)
        sums = rows.reduce([EffectAdder.of(record, rows.encoder, quantities), within], "marginal effects")
    _warn_of_offsets(rows.spec, quantities)
    _warn_of_doubt(within.in_doubt(sums))
    explained = within.explained(sums)
    for quantity in explained:
        sums["effect of", quantity.column] = np.full_like(sums["effect of", quantity.column], np.nan)

    names, is_fixed = _table_rows(record, quantities)
    totals = np.concatenate([sums["effect of", quantity.column] for quantity in quantities])
    means = totals.swapaxes(0, 1).reshape(len(names), -1) / sums["weight"]  # class after class
    estimates = _checked_estimates(record, names, means, explained)
    gradients = means[:, 1 : 1 + len(record.coefficients)]

    # The effects of groups have no covariance here. Only a linear model's fixed part does without it.
    needs_groups = ~is_fixed | bool(record.encoding.absorption and record.family.link != "identity")
    has_no_error = needs_groups | ~gradients.any(axis=1)
    gradients = np.where(has_no_error[:, None], np.nan, gradients)
    return estimates_table(record, estimates, gradients, level).set_axis(names)


def _table_rows(record: Record, quantities: Sequence[Quantity]) -> tuple[pd.Index, Array]:
    """Return the names of the table's rows, and whether each is of a quantity that is in a fixed term."""
    prefixes = [f"{name}~" for name in getattr(record.family, "classes", ())] or [""]
    names = []
    is_fixed = []
    for prefix in prefixes:
        for quantity in quantities:
            names += [prefix + label for label in quantity.labels]
            is_fixed += [quantity.is_fixed] * len(quantity.labels)
    return pd.Index(names), np.array(is_fixed)


def _checked_estimates(record: Record, names: pd.Index, means: Array, explained: Sequence[Quantity]) -> Array:
    """Return the estimates, with NaN and a warning for any that the fit or the rows do not determine.

    Each row of `means` is an estimate and then its gradient, as `EffectGradients` gives it. The rows of the
    quantities that are `explained` by an absorbed group are NaN already.
    """
    estimates = np.where(_are_undetermined(record, means[:, 1:]), np.nan, means[:, 0])
    if np.isnan(estimates).any():
        message = (
            f"The marginal effect of {listing(names[np.isnan(estimates)])} is NaN. Some row has no "
            "derivative or no changed value, or it rests on an aliased column: fit the model without those."
        )
        if explained:
            constant = listing([quantity.name for quantity in explained])
            message += f" In these rows, {constant} cannot change while the absorbed groups are held fixed."
        warn(message, DataWarning)
    is_flat = ~means.any(axis=1)
    if is_flat.any():
        warn(
            f"The marginal effect of {listing(names[is_flat])} is 0 and has no standard error, since it "
            "changes the model's columns in none of these rows.",
            DataWarning,
        )
    return estimates


def _warn_of_doubt(quantities: Sequence[Quantity]) -> None:
    """Warn of the quantities that an absorbed group may explain, for all that the rows show."""
    if quantities:
        warn(
            f"The marginal effect of {listing([quantity.name for quantity in quantities])} has a meaning "
            "only if it varies within the levels of each absorbed group, which these rows do not show. "
            "Give it a term of its own, or use the rows of the fit.",
            DataWarning,
        )


def _warn_of_offsets(spec: Spec, quantities: Sequence[Quantity]) -> None:
    """Warn of the columns that are also in the offset or the exposure."""
    roles = [spec.roles[role] for role in ("offset", "exposure") if role in spec.roles]
    in_offset = {column for role in roles for column in role.columns}
    both = [quantity.name for quantity in quantities if in_offset & {quantity.column, quantity.name}]
    if both:
        warn(f"The marginal effect of {listing(both)} holds the offset and the exposure fixed.", DataWarning)


def _are_undetermined(record: Record, gradients: Array) -> Array:
    """Return whether the fit leaves each effect open, as it does that of a column whose copy is held fixed.

    Such an effect changes along a null direction, which moves no row of the fit. `gradients` is effects by
    the entries that `EffectGradients` gives.
    """
    n_fixed = len(record.coefficients)
    of_fixed, of_groups = np.split(gradients, [n_fixed], axis=1)
    if record.null_directions:
        directions = [direction[:n_fixed] for direction in record.null_directions]
        moves = of_fixed @ np.transpose(directions) + of_groups
    else:
        moves = of_fixed[:, np.isnan(record.coefficients)]
    sizes = np.abs(of_fixed).max(axis=1, initial=0.0)
    return np.asarray(np.abs(moves).max(axis=1, initial=0.0) > UNMOVED * sizes)
