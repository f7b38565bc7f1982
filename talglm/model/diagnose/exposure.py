"""Finds a model's exposure, which may be given as such or stand among its offsets."""

import ast

from talglm.families.base import Family
from talglm.formula.expressions.expression import Expression
from talglm.formula.spec import Spec


def exposure_of(spec: Spec, family: Family) -> Expression | None:
    """Return the model's exposure, or None if it has none.

    Under a log link, the offset log(e) is R's way to give the exposure e. Of several offsets, the first
    natural logarithm is taken.
    """
    if "exposure" in spec.roles or family.link != "log":
        return spec.roles.get("exposure")
    return next(filter(None, map(logged, offsets_of(spec))), None)


def logged(expression: Expression) -> Expression | None:
    """Return the e of a natural logarithm log(e), or None for any other expression."""
    is_logarithm = expression.call and expression.function == "log" and not expression.call.options["base"]
    return expression.argument if is_logarithm else None


def is_exposure_in_offset(spec: Spec, family: Family) -> bool:
    """Return whether the model has an exposure only because an offset is its logarithm."""
    return "exposure" not in spec.roles and exposure_of(spec, family) is not None


def offsets_of(spec: Spec) -> list[Expression]:
    """Return the parts that add up to the offset, in order, without any that is a constant."""
    return [summand for summand in summands_of(spec) if summand.columns]


def summands_of(spec: Spec) -> list[Expression]:
    """Return the parts that add up to the offset, in order."""
    stack = [spec.roles["offset"]] if "offset" in spec.roles else []
    parts = []
    while stack:
        expression = stack.pop()
        match expression.tree:
            case ast.BinOp(left, ast.Add(), right):
                stack += [expression.part(right), expression.part(left)]
            case ast.BinOp(left, ast.Sub(), right):
                stack += [expression.part(ast.UnaryOp(ast.USub(), right)), expression.part(left)]
            case _:
                parts.append(expression)
    return parts
