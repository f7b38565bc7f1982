"""The NumPy function of each operator, and of each call that makes a number from numbers.

They serve whole columns and single values alike, so that both get the same answer.
"""

import ast
from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import Any

import numpy as np

from talglm._types import Array
from talglm.formula.expressions import functions
from talglm.formula.expressions.expression import is_none
from talglm.formula.expressions.signatures import BASES, Call

OPERATORS: dict[type[ast.AST], np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_FOLDS = {"pmin": np.minimum, "pmax": np.maximum, **dict.fromkeys(BASES, np.add)}
_OTHER_NAMES: dict[str, Callable[..., Any]] = {"ceiling": np.ceil, "as.numeric": np.asarray}


def arithmetic_of(call: Call, learnt: Mapping[str, list[Any]]) -> tuple[Callable[..., Any], list[ast.expr]]:
    """Return the function of floats that a call stands for, and the nodes that give its arguments.

    A basis stands for its argument, and a tensor for the sum of its arguments.
    """
    name, operands, options = call
    match name:
        case "clip":
            x, low, high = operands
            low = ast.Constant(-np.inf) if is_none(low) else low
            high = ast.Constant(np.inf) if is_none(high) else high
            return _clipped, [x, low, high]
        case "log" if options["base"]:
            return partial(functions.logarithm, base=options["base"]), operands
        case "round":
            return partial(functions.rounded, digits=int(options["digits"])), operands
        case "scale" | "center":
            (centre,) = learnt.get("center", [0])
            (scale,) = learnt.get("scale", [1])
            return lambda values: (values - centre) / scale, operands
        case "cbind":
            return _share_of_successes, operands
    if name in _FOLDS:
        return lambda *values: reduce(_FOLDS[name], values), operands
    return _OTHER_NAMES.get(name) or getattr(np, name), operands


def _clipped(values: Array, low: Array, high: Array) -> Array:
    """Return what `np.clip` does, without the checks that cost it more than a single value does."""
    return np.asarray(np.minimum(np.maximum(values, low), high))


def _share_of_successes(successes: Array, failures: Array) -> Array:
    return np.asarray(np.divide(successes, successes + failures))
