"""The algebra of Wilkinson notation. formulaic does it, on stand-in names, and is held to R's reading."""

from collections.abc import Iterator, Sequence
from functools import reduce
from operator import mul
from typing import Any

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import Operator, OrderedSet, Term

from talglm import limits
from talglm.errors import SpecError
from talglm.formula.expressions.parsing import shorten

Product = tuple[str, ...]
"""The stand-ins that a term multiplies."""

_SUM_PRECEDENCE = 100  # formulaic's own
_IN_PRECEDENCE = 250  # between its `*` and its `:`
_PRODUCTS = ("*", "/", ":", "**", "^", "in")


def expand(source: str, dot: Sequence[str], text: str) -> tuple[list[Product], list[Product]]:
    """Return the terms of `source`, and those that a `-` in it names in vain.

    `a * b - c` gives the intercept, a, b and a:b, and names c in vain. `dot` is what `.` stands for, and
    `text` is the user's formula, for messages.
    """
    operators = _Operators()
    parser = DefaultFormulaParser(operator_resolver=operators, feature_flags=set())
    context = {"__formulaic_variables_available__": dot}
    try:
        root = parser.get_ast(source, context=dict(context))
        _check_count(root, len(dot), text)
        terms = [_product(term) for term in parser.get_terms(source, context=context).root]
        if any(name.isdigit() for term in (*terms, *operators.absent) for name in term):
            raise ValueError("formulaic reads 2:x as a scaled term")
    except SpecError:
        raise
    except (FormulaicError, LookupError, TypeError, ValueError, AttributeError, StopIteration, SyntaxError):
        # formulaic's message would speak of the stand-ins.
        raise SpecError(
            f"Cannot read the formula {shorten(text)}: an operator or a term is missing or out of place."
        ) from None
    *_, has_intercept = _intercepts(root)  # the last `1` or `0` decides
    terms = [term for term in terms if term or has_intercept]
    return terms, [term for term in operators.absent if term]


def _product(term: Any) -> Product:
    return tuple(factor.expr for factor in term.factors if factor.expr != "1")


class _Operators(DefaultOperatorResolver):  # type: ignore[misc]
    """formulaic's operators, but `a %in% b` adds no `b`, and `-` notes the terms that it did not find."""

    def __init__(self) -> None:
        super().__init__()
        self.absent: list[Product] = []

    @property
    def operators(self) -> list[Operator]:
        """The table of operators, which formulaic's parser asks for."""

        def left_to_right(symbol: str, precedence: float, to_terms: Any) -> Operator:
            return Operator(symbol, arity=2, precedence=precedence, associativity="left", to_terms=to_terms)

        operators = [
            *(operator for operator in super().operators if operator.symbol not in ("in", "-")),
            left_to_right("in", _IN_PRECEDENCE, _within),
            left_to_right("-", _SUM_PRECEDENCE, self._remove),
            Operator(
                "-",
                arity=1,
                precedence=_SUM_PRECEDENCE,
                associativity="right",
                fixity="prefix",
                to_terms=lambda removed: self._remove(OrderedSet(), removed),
            ),
        ]
        return [_without_ones(op) if op.symbol in _PRODUCTS else op for op in operators]

    def _remove(self, terms: Any, removed: Any) -> Any:
        self.absent += map(_product, removed - terms)
        return terms - removed


def _without_ones(product: Operator) -> Operator:
    """Return an operator like `product`, but which takes the factor 1 out of the terms that it makes.

    formulaic keeps `1:x` apart from `x`, so that `(1 + g) * x` would have that term twice.
    """

    def to_terms(left: Any, right: Any) -> Any:
        if product.symbol == "*" and left and not any(map(_product, left)):
            raise ValueError("R reads 1 * x as no term at all")
        return OrderedSet(
            Term([factor for factor in term.factors if factor.expr != "1"] or term.factors)
            for term in product.to_terms(left, right)
        )

    return Operator(
        product.symbol,
        arity=2,
        precedence=product.precedence,
        associativity=product.associativity,
        to_terms=to_terms,
    )


def _within(terms: Any, outer: Any) -> Any:
    """Return `terms %in% outer`: each term, times all the outer ones."""
    return OrderedSet(reduce(mul, outer, term) for term in terms)


def _symbol(node: Any) -> str | None:
    return getattr(getattr(node, "operator", None), "symbol", None)


def _intercepts(root: Any) -> Iterator[bool]:
    """Yield whether each `1` or `0` adds the intercept, from left to right.

    As in R, brackets do not hide a `0`.
    """
    stack = [(root, True)]
    while stack:
        node, is_added = stack.pop()
        symbol = _symbol(node)
        arguments = getattr(node, "args", ())
        if getattr(node, "token", None) == "1":  # formulaic has turned `0` into `- 1`
            yield is_added
        if symbol in ("**", "^"):
            arguments = arguments[:1]  # an exponent of 1 is no intercept
        for position in reversed(range(len(arguments))):
            is_subtracted = symbol == "-" and position == len(arguments) - 1
            stack.append((arguments[position], is_added != is_subtracted))


def _check_count(root: Any, n_dot: int, text: str) -> None:
    """Refuse a formula that would expand beyond the limit, before it is expanded."""
    nodes = [root]
    for node in nodes:  # grows as it goes: a long sum is too deep for recursion
        nodes.extend(getattr(node, "args", ()))
    counts: dict[int, int] = {}  # the most terms that each node can give, by its id
    for node in reversed(nodes):
        sizes = [counts[id(argument)] for argument in getattr(node, "args", ())]
        match _symbol(node):
            case None:
                count = 1
            case ".":
                count = n_dot
            case "**" | "^":
                count = sizes[0] ** int(node.args[1].token)
            case ":":
                count = sizes[0] * sizes[1]
            case "*":
                count = sizes[0] * sizes[1] + sum(sizes)
            case _:
                count = sum(sizes)
        if count > limits.TERMS:
            raise SpecError(f"The formula {shorten(text)} expands to more than {limits.TERMS:,} terms.")
        counts[id(node)] = count
