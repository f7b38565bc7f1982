"""The derivative of a design with respect to a quantity: how fast each of its columns changes in each row.

A column is a product of variables, so the product rule gives its rate from theirs.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from talglm._types import Array
from talglm.data.encode.encoder import Encoder
from talglm.formula.coding.bases import Tensor, row_products
from talglm.formula.coding.column_runs import Column, ColumnRun
from talglm.formula.coding.groupings import Group
from talglm.formula.expressions.evaluator import evaluate
from talglm.formula.expressions.expression import Expression
from talglm.formula.expressions.levels import UNSEEN
from talglm.formula.expressions.values import as_numbers
from talglm.formula.notation.variables import Variable
from talglm.kernels.block import GroupRows
from talglm.kernels.columns import Columns
from talglm.kernels.design import Design
from talglm.model.diagnose.marginal_effects.slopes import Side, basis_slopes, times
from talglm.model.diagnose.scored_rows import ScoredBatch

Slopes = Mapping[Variable, Array]
"""The derivatives of the variables that move, each as columns by rows."""


def variable_slopes(encoder: Encoder, moving: Mapping[Variable, Expression], side: Side) -> Slopes:
    """Return the variables' derivatives on one side.

    `moving` has the expression of each variable, or of its argument if it is a curve.
    """
    slopes = {}
    for variable, expression in moving.items():
        basis = encoder.encoding.bases.get(variable)
        if isinstance(basis, Tensor):
            slopes[variable] = _tensor_slopes(basis, expression.arguments, side)
            continue
        # The chain rule's outer derivative.
        outer = np.ones((1, 1)) if basis is None else basis_slopes(basis, side.values(expression))
        slopes[variable] = times(outer, side.slopes(expression))
    return slopes


def _tensor_slopes(basis: Tensor, arguments: Sequence[Expression], side: Side) -> Array:
    """Return the derivatives of a tensor's columns, by the product rule over its margins."""
    x = [side.values(argument) for argument in arguments]
    margins = [margin(values) for margin, values in zip(basis.margins, x, strict=True)]
    slopes = np.zeros((basis.width, len(x[0])))
    for moving, argument in enumerate(arguments):
        factors = list(margins)
        factors[moving] = times(basis_slopes(basis.margins[moving], x[moving]), side.slopes(argument))
        slopes += row_products(factors)[-basis.width :]
    return slopes


@dataclass(frozen=True)
class DesignRates:
    """Makes the derivatives of one batch's design."""

    encoder: Encoder
    rows: ScoredBatch
    _evaluated: dict[Variable, Array] = field(default_factory=dict)

    def design(self, slopes: Slopes) -> Design:
        """Return the design whose entries are the derivatives of the rows' own."""
        encoding = self.encoder.encoding
        block = self.rows.block
        scaling = self.rows.layout.scaling
        zeros = np.zeros(len(block))

        def rate(run: ColumnRun) -> Array:
            return self._product_rule(run, slopes, zeros)

        dense = Columns([rate(run) for run in encoding.dense_runs], len(block))
        values = np.array([rate(run) for run in encoding.factor_runs]).reshape(-1, len(block))
        groups = tuple(
            GroupRows(group_rows.levels, self._group_rates(group, slopes, zeros))
            for group, group_rows in zip(encoding.groups, block.groups, strict=True)
        )
        uncentred = replace(scaling, centre=np.zeros_like(scaling.centre))  # a constant has no rate
        return uncentred.design(replace(block, dense=dense, values=values, groups=groups))

    def _product_rule(self, run: ColumnRun, slopes: Slopes, zeros: Array) -> Array:
        """Return the derivative of the product of the run's numbers."""
        total = zeros
        for moving in run.numeric:
            if moving.variable not in slopes:
                continue
            term = slopes[moving.variable][moving.number or 0]
            for other in run.numeric:
                if other != moving:
                    term = times(term, self._values(other))
            total = total + term
        return total

    def _group_rates(self, group: Group, slopes: Slopes, zeros: Array) -> Array:
        """Return the derivatives of what multiplies a grouping's effects: effects by rows."""
        parts = []
        for run in group.runs:
            part = self._product_rule(run, slopes, zeros)[None]
            for coding in run.codings:
                positions = coding.positions[self._level_numbers(coding.variable, coding.base)]
                is_in_column = positions == np.arange(coding.width)[:, None]
                part = times(is_in_column[:, None], part).reshape(-1, len(zeros))
            parts.append(part)
        return np.vstack(parts)

    def _values(self, column: Column) -> Array:
        """Return the values of one factor of a product in each row. Each variable is evaluated only once."""
        variable = column.variable
        encoding = self.encoder.encoding
        if variable not in self._evaluated:
            if variable in encoding.contrasts:
                values = encoding.contrasts[variable][:, self._level_numbers(variable, 0)]
            elif variable.is_tensor:
                margins = [evaluate(argument, self.rows.batch) for argument in variable.expression.arguments]
                values = encoding.bases[variable](np.array([*map(as_numbers, margins)]))
            else:
                x = as_numbers(evaluate(variable.expression, self.rows.batch))
                values = encoding.bases[variable](x) if variable.is_basis else x[None]
            self._evaluated[variable] = values
        return np.asarray(self._evaluated[variable][column.number or 0])

    def _level_numbers(self, variable: Variable, base: int) -> Array:
        """Return each row's level. One that the fit did not see can be here only as the base."""
        levels = self.encoder.encoding.levels_of(variable)
        assert levels
        numbers = levels.numbers(evaluate(variable.expression, self.rows.batch))
        return np.where(numbers == UNSEEN, base, numbers)
