"""Exact derivatives of expressions and bases with respect to one quantity, by the chain rule.

A row may sit on a corner, as x = 5 does in pmax(x - 5, 0). So each derivative is taken on one side. The
formulas are evaluated at the row itself, and a copy of the row that is moved very slightly to that side
chooses the branches.
"""

import ast
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from talglm._types import Array
from talglm.formula.coding.bases import Polynomials, Powers, Spline
from talglm.formula.expressions.evaluator import evaluate
from talglm.formula.expressions.expression import Expression, is_none
from talglm.formula.expressions.parsing import unparse
from talglm.formula.expressions.signatures import Call, call_of
from talglm.formula.expressions.values import as_numbers
from talglm.model.diagnose.marginal_effects.quantities import Quantity, is_step
from talglm.model.diagnose.marginal_effects.trees import parts_of, with_column, with_part_as_column

_NUDGE = 1e-13  # of a value: enough to survive some arithmetic, and too little to reach another corner
_NUDGE_AT_ZERO = 1e-150  # whose square is still above zero
_CONTINUOUS = 1e-9  # two branches meet if their values differ by less than this, relatively

_DERIVATIVES: dict[str, Callable[[Array], Array]] = {
    "as.numeric": np.ones_like,
    "center": np.ones_like,
    "log": np.reciprocal,
    "log1p": lambda x: 1 / (1 + x),
    "log2": lambda x: 1 / (x * np.log(2)),
    "log10": lambda x: 1 / (x * np.log(10)),
    "exp": np.exp,
    "expm1": np.exp,
    "sqrt": lambda x: 0.5 / np.sqrt(x),
    "square": lambda x: 2 * x,
    "sin": np.cos,
    "cos": lambda x: -np.sin(x),
    "tan": lambda x: np.cos(x) ** -2,
    "tanh": lambda x: np.cosh(x) ** -2,
}


class Dual(NamedTuple):
    """The value of an expression in each row, and its derivative."""

    value: Array
    slope: Array


def times(left: Any, right: Any) -> Array:
    """Return the product, which is zero wherever a factor is, even if the other is infinite or missing."""
    return np.where((left == 0) | (right == 0), 0.0, left * right)


@dataclass(frozen=True)
class Side:
    """Some rows, and the same rows with a quantity moved just above or below its values."""

    quantity: Quantity
    batch: pa.RecordBatch
    direction: int  # 1 above, -1 below, and 0 for the rows as they are

    @cached_property
    def _nudged_batch(self) -> pa.RecordBatch:
        """The rows, with the quantity's column holding its values moved very slightly to this side."""
        x = as_numbers(evaluate(self.quantity.expression, self.batch))
        moved = x + self.direction * np.maximum(_NUDGE * np.abs(x), _NUDGE_AT_ZERO)
        return with_column(self.batch, self.quantity.column, pa.array(moved, from_pandas=True))

    def values(self, expression: Expression) -> Array:
        """Return the expression's values just beside the rows."""
        if not self.direction:
            return as_numbers(evaluate(expression, self.batch))
        moved = with_part_as_column(expression, self.quantity.expression, self.quantity.column)
        return as_numbers(evaluate(moved, self._nudged_batch))

    def slopes(self, expression: Expression) -> Array:
        """Return the expression's derivative in each row, on this side.

        Where the expression jumps on this side, or is not defined there, the row keeps to its own branch.
        """
        if expression == self.quantity.expression:
            return np.ones(self.batch.num_rows)
        with np.errstate(all="ignore"):
            at_row = _Chain(expression, replace(self, direction=0)).dual(expression.tree)
            side = _Chain(expression, self).dual(expression.tree)
            branches_meet = np.isclose(side.value, at_row.value, rtol=_CONTINUOUS, atol=0.0)
        return np.where(branches_meet & np.isfinite(side.slope), side.slope, at_row.slope)


@dataclass(frozen=True)
class _Chain:
    """Differentiates the nodes of one expression at the rows, along the branches that one side takes."""

    expression: Expression
    side: Side

    def dual(self, node: ast.expr) -> Dual:
        """Return the node's value and derivative."""
        batch = self.side.batch
        quantity = self.side.quantity.expression
        zeros = np.zeros(batch.num_rows)
        if is_none(node):
            return Dual(zeros + np.nan, zeros)
        if unparse(node) == quantity.text:
            return Dual(as_numbers(evaluate(quantity, batch)), zeros + 1.0)
        if quantity.text not in parts_of(node) or is_step(node, batch.slice(0, 0)):
            return Dual(self._beside(node), zeros)
        match node:
            case ast.UnaryOp():
                sign = -1.0 if isinstance(node.op, ast.USub) else 1.0
                operand = self.dual(node.operand)
                return Dual(sign * operand.value, sign * operand.slope)
            case ast.BinOp():
                return _arithmetic(node.op, self.dual(node.left), self.dual(node.right))
        assert isinstance(node, ast.Call)
        return self._call(node, call_of(node))

    def _beside(self, node: ast.expr) -> Array:
        """Return the node's values just beside the rows. These choose the branches."""
        return self.side.values(self.expression.part(node))

    def _call(self, node: ast.Call, call: Call) -> Dual:
        """Return the value and derivative of a function's result."""
        match call.name:
            case "ifelse":
                test, yes, no = call.operands
                return _where(self._beside(test) != 0, self.dual(yes), self.dual(no))
            case "fillna":
                first, second = map(self.dual, call.operands)
                return _where(np.isnan(first.value), second, first)
            case "pmin" | "pmax" | "clip":
                return self._picked(call)
            case "days":  # of a time that is chosen by steps
                return Dual(self._beside(node), np.zeros(self.side.batch.num_rows))
            case "power":
                return _arithmetic(ast.Pow(), *map(self.dual, call.operands))
        x = self.dual(call.operands[0])
        value = self._function(node, call, x.value)
        return Dual(value, times(self._derivative(node, call, x.value), x.slope))

    def _picked(self, call: Call) -> Dual:
        """Return the value and derivative of pmin, pmax or clip, whose result is one of their operands."""
        first, *bounds = call.operands
        are_floors = [True, False] if call.name == "clip" else [call.name == "pmax"] * len(bounds)
        picked = self.dual(first)
        picked_beside = self._beside(first)
        for bound, is_floor in zip(bounds, are_floors, strict=True):
            if is_none(bound):
                continue
            limit = self._beside(bound)
            is_met = limit >= picked_beside if is_floor else limit <= picked_beside
            picked = _where(is_met, self.dual(bound), picked)
            picked_beside = np.where(is_met, limit, picked_beside)
        return picked

    def _function(self, node: ast.Call, call: Call, x: Array) -> Array:
        """Return the value of a function of one operand, with x in place of that operand."""
        whole = self.expression.part(node)
        of_x = with_part_as_column(whole, self.expression.part(call.operands[0]), "x")
        return as_numbers(evaluate(of_x, pa.record_batch({"x": x})))

    def _derivative(self, node: ast.Call, call: Call, x: Array) -> Array:
        """Return the derivative of a function of one operand, at x."""
        if call.name == "abs":
            return np.asarray(np.sign(self._beside(call.operands[0])))
        if call.name == "scale":
            (spread,) = self.expression.learnt[self.expression.part(node).text]["scale"]
            return np.full(len(x), 1 / spread)
        if call.name == "log" and call.options["base"]:
            return np.asarray(1 / (x * np.log(float(call.options["base"]))))
        return _DERIVATIVES[call.name](x)


def _where(test: Array, yes: Dual, no: Dual) -> Dual:
    """Return the value and derivative of `yes` in the rows that pass the test, and of `no` in the others."""
    return Dual(np.where(test, yes.value, no.value), np.where(test, yes.slope, no.slope))


def _arithmetic(operator: ast.operator, left: Dual, right: Dual) -> Dual:
    """Return the value and derivative of a binary operation.

    Each case gives the value, and its partial derivatives by the left and by the right operand.
    """
    a, b = left.value, right.value
    by_left: Any
    by_right: Any
    match operator:
        case ast.Add():
            value, by_left, by_right = a + b, 1.0, 1.0
        case ast.Sub():
            value, by_left, by_right = a - b, 1.0, -1.0
        case ast.Mult():
            value, by_left, by_right = a * b, b, a
        case ast.Div():
            value, by_left, by_right = a / b, 1 / b, -a / b / b
        case ast.Mod():
            value, by_left, by_right = a % b, 1.0, -(a // b)
        case _:  # a power
            value, by_left, by_right = a**b, times(b, a ** (b - 1)), times(a**b, np.log(a))
    return Dual(value, times(by_left, left.slope) + times(by_right, right.slope))


def basis_slopes(basis: Polynomials | Powers | Spline, x: Array) -> Array:
    """Return the derivative of each of the basis's columns at x: columns by rows."""
    match basis:
        case Powers():
            return np.array([power * x ** (power - 1) for power in range(1, basis.width + 1)])
        case Polynomials():
            # The derivative of the recurrence is βⱼ₊₁ p'ⱼ₊₁ = pⱼ + (x − αⱼ) p'ⱼ − βⱼ p'ⱼ₋₁.
            values = [1 / basis.beta[0], *basis(x)]
            slopes = [np.zeros(len(x)), np.zeros(len(x))]
            for j, alpha in enumerate(basis.alpha):
                rise = values[j] + (x - alpha) * slopes[-1] - basis.beta[j] * slopes[-2]
                slopes.append(rise / basis.beta[j + 1])
            return np.array(slopes[2:])
    # The derivative of a spline is the spline of its polynomials' derivatives.
    powers = np.arange(1, basis.coefficients.shape[1])
    return Spline(basis.breaks, basis.coefficients[:, 1:] * powers[:, None])(x)
