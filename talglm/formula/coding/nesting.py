"""Whether one model's term lies within another's, as far as their formulas and knots can show.

Throughout, *outer* is the larger model and *inner* the smaller. For example, `poly(x, 3)` spans `I(x ** 2)`
if the outer model has an intercept, and a factor `g` spans `I(g == 'a')`.
"""

import ast
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

from talglm.formula.coding.encoding import Encoding
from talglm.formula.coding.marginality import subsets_of
from talglm.formula.expressions.expression import Expression
from talglm.formula.notation.terms import Term, with_multipliers
from talglm.formula.notation.variables import Variable


def spans(outer: Encoding, outer_term: Term, inner: Encoding, inner_term: Term) -> bool:
    """Return whether the outer model's term, with its margins there, spans the inner model's term.

    Each inner variable must lie within an outer one. Any others must be factors, which span a constant.
    """
    outer_variables = with_multipliers(outer_term)
    unmatched = list(outer_variables)
    need_constant = []
    for variable in with_multipliers(inner_term):
        match = next((v for v in unmatched if _variable_spans(outer, v, inner, variable)), None)
        if match is None:
            return False
        unmatched.remove(match)
        if _needs_constant(outer, match, variable):
            need_constant.append(match)
    # A factor with one reference spans a constant too, if its margin is there.
    if not all(outer.levels_of(variable) and len(variable.references) <= 1 for variable in unmatched):
        return False
    need_constant += [variable for variable in unmatched if variable.references]
    margins = (set(outer_variables) - set(subset) for subset in subsets_of(need_constant) if subset)
    return all(_has_term(outer, margin) for margin in margins)


def _needs_constant(outer: Encoding, large: Variable, small: Variable) -> bool:
    """Return whether `large` gives `small` only up to a constant, which the term's margins must supply."""
    if large.references:
        return not _leaves_out_as_much(large, small)
    return large.expression != small.expression and not outer.levels_of(large)


def _leaves_out_as_much(large: Variable, small: Variable) -> bool:
    """Return whether `small` is an i() of the same factor, with no column for any reference of `large`."""
    return large.expression == small.expression and set(large.references) <= set(small.references)


def _has_term(encoding: Encoding, term: set[Variable]) -> bool:
    """Return whether the model has the term, alone or times factors that span a constant."""

    def spans_constant(variable: Variable) -> bool:
        return bool(encoding.levels_of(variable)) and not variable.references

    others = (set(with_multipliers(other)) for other in encoding.spec.formula.terms)
    return any(term <= other and all(map(spans_constant, other - term)) for other in others)


def _variable_spans(outer: Encoding, large: Variable, inner: Encoding, small: Variable) -> bool:
    """Return whether the outer model's variable `large`, with a constant, spans the inner one's `small`."""
    if len(large.references) > 1:  # it cannot tell those levels apart
        return _leaves_out_as_much(large, small)
    if outer.levels_of(large):
        return _factor_spans(large.expression, small.expression)
    if small.name in inner.factors:
        return False
    return _curve_spans(large.expression, small.expression)


def _factor_spans(factor: Expression, small: Expression) -> bool:
    """Return whether `small` is a function of the factor, or has coarser bands of the same number."""
    if factor == small or small.columns == (factor.column,):
        return True
    return factor.function == small.function == "cut" and _has_breaks_of(factor, small)


def _has_breaks_of(large: Expression, small: Expression) -> bool:
    """Return whether one `cut` divides the same number wherever another does, and on the same side."""
    assert large.call and small.call
    is_alike = large.argument == small.argument and large.call.options["right"] == small.call.options["right"]
    return is_alike and large.call.options["labels"] is None and _breaks(small) <= _breaks(large)


def _breaks(cut: Expression) -> set[float]:
    """Return the breaks of a `cut`, whether they were learnt or written out."""
    assert cut.call
    source: Mapping[str, Any] = cut.learnt.get(cut.text) or cut.call.options
    return set(source["breaks"])


class _PiecewisePolynomial(NamedTuple):
    """The space that a numeric variable spans, together with a constant."""

    argument: Expression
    degree: int
    inner_knots: Counter[float]


def _curve_spans(large: Expression, small: Expression) -> bool:
    """Return whether one number, polynomial or spline, with a constant, spans another."""
    if large == small:
        return True
    outer = _as_piecewise_polynomial(large)
    inner = _as_piecewise_polynomial(small)
    match small.tree:
        case ast.Call(ast.Name("I"), [ast.BinOp(base, ast.Pow(), ast.Constant(int() as power))]) if power > 0:
            inner = inner._replace(argument=small.part(base), degree=power)
    if outer.argument != inner.argument:
        return False
    has_knots = inner.inner_knots <= outer.inner_knots
    if "ns" in (large.function, small.function):  # it has only the straight lines, and other natural splines
        is_straight = inner.degree == 1 and not inner.inner_knots
        is_alike = large.function == small.function and _boundary(large) == _boundary(small)
        return is_straight or (is_alike and has_knots)
    if inner.inner_knots:
        return has_knots and inner.degree == outer.degree
    return inner.degree <= outer.degree


def _as_piecewise_polynomial(expression: Expression) -> _PiecewisePolynomial:
    """Describe a basis or a scaled number. Any other expression is a straight line in itself."""
    if not expression.call or expression.function not in ("poly", "bs", "ns", "scale", "center"):
        return _PiecewisePolynomial(expression, 1, Counter())
    degree = expression.call.options.get("degree", 3 if expression.function == "ns" else 1)
    return _PiecewisePolynomial(expression.argument, int(degree), Counter(_knots(expression)[1:-1]))


def _knots(expression: Expression) -> list[float]:
    return list(expression.learnt.get(expression.text, {}).get("knots", []))


def _boundary(expression: Expression) -> list[float]:
    return _knots(expression)[:1] + _knots(expression)[-1:]
