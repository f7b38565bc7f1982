"""Whether one model's term lies within another's, as far as their formulas and knots can show."""

import ast
from collections import Counter
from itertools import combinations

from talglm.formula.coding.encoding import Encoding
from talglm.formula.expressions.expression import Expression
from talglm.formula.notation.terms import Term, with_multipliers
from talglm.formula.notation.variables import Variable


def spans(outer: Encoding, theirs: Term, inner: Encoding, ours: Term) -> bool:
    """Each of our variables lies within one of theirs. The rest must be factors, which span a constant."""
    theirs, ours = with_multipliers(theirs), with_multipliers(ours)
    left, shifted = list(theirs), []
    for variable in ours:
        if (match := next((v for v in left if _holds(outer, v, inner, variable)), None)) is None:
            return False
        left.remove(match)
        if _needs_constant(outer, match, variable):
            shifted.append(match)
    # A factor with one reference spans a constant too, if its margin is there.
    if not all(outer.levels_of(variable) and len(variable.references) <= 1 for variable in left):
        return False
    shifted += [variable for variable in left if variable.references]
    subsets = (subset for size in range(len(shifted)) for subset in combinations(shifted, size + 1))
    margins = ({*theirs} - {*subset} for subset in subsets)
    return all(_has(outer, margin) for margin in margins)


def _needs_constant(outer: Encoding, theirs: Variable, ours: Variable) -> bool:
    """Return whether theirs gives ours only up to a constant, which the term's margins must then supply."""
    if theirs.references:
        return not _leaves_out_as_much(theirs, ours)
    return theirs.expression != ours.expression and not outer.levels_of(theirs)


def _leaves_out_as_much(theirs: Variable, ours: Variable) -> bool:
    """Return whether ours is an i() of the same factor, without a column for any of their references."""
    return theirs.expression == ours.expression and set(theirs.references) <= set(ours.references)


def _has(encoding: Encoding, term: set[Variable]) -> bool:
    """Return whether the model has the term, alone or times factors that span a constant."""

    def spans_constant(variable: Variable) -> bool:
        return bool(encoding.levels_of(variable)) and not variable.references

    others = (set(with_multipliers(other)) for other in encoding.spec.formula.terms)
    return any(term <= other and all(map(spans_constant, other - term)) for other in others)


def _holds(outer: Encoding, theirs: Variable, inner: Encoding, ours: Variable) -> bool:
    large, small = theirs.expression, ours.expression
    if len(theirs.references) > 1:  # it cannot tell those levels apart
        return _leaves_out_as_much(theirs, ours)
    if outer.levels_of(theirs):  # a factor spans any function of itself, and finer bands span coarser ones
        is_function = large == small or small.columns == (large.column,)
        return is_function or (large.function == small.function == "cut" and _has_breaks_of(large, small))
    if ours.name in inner.factors:
        return False
    (x, degree, knots), (our_x, our_degree, our_knots) = _curve(large), _curve(small)
    match small.tree:
        case ast.Call(ast.Name("I"), [ast.BinOp(base, ast.Pow(), ast.Constant(int() as power))]) if power > 0:
            our_x, our_degree = small.part(base), power
    if large == small or x != our_x:
        return large == small
    if "ns" in (large.function, small.function):  # it has only the straight lines, and other natural splines
        is_alike = large.function == small.function and _ends(large) == _ends(small)
        return (our_degree == 1 and not our_knots) or (is_alike and our_knots <= knots)
    return our_knots <= knots and our_degree == degree if our_knots else our_degree <= degree


def _argument(expression: Expression) -> Expression:
    assert expression.call
    return expression.part(expression.call.operands[0])


def _has_breaks_of(large: Expression, small: Expression) -> bool:
    assert large.call and small.call
    theirs, ours = (each.learnt.get(each.text) or each.call.options for each in (large, small))  # type: ignore[union-attr]
    is_alike = (
        _argument(large) == _argument(small) and large.call.options["right"] == small.call.options["right"]
    )
    return is_alike and large.call.options["labels"] is None and set(ours["breaks"]) <= set(theirs["breaks"])


def _curve(expression: Expression) -> tuple[Expression, int, Counter[float]]:
    """As a piecewise polynomial: its argument, its degree and its inner knots."""
    if not expression.call or expression.function not in ("poly", "bs", "ns", "scale", "center"):
        return expression, 1, Counter()
    degree = expression.call.options.get("degree", 3 if expression.function == "ns" else 1)
    return _argument(expression), int(degree), Counter(_knots(expression)[1:-1])


def _knots(expression: Expression) -> list[float]:
    return list(expression.learnt.get(expression.text, {}).get("knots", []))


def _ends(expression: Expression) -> list[float]:
    return _knots(expression)[:1] + _knots(expression)[-1:]
