"""Checks that one model is a special case of another, as a test of the one against the other assumes."""

import ast
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from talglm.errors import SpecError
from talglm.formula.coding.encoding import Encoding
from talglm.formula.coding.nesting import spans
from talglm.formula.expressions.parsing import unparse
from talglm.formula.notation.terms import Formula, RandomTerm, Term, term_name
from talglm.formula.spec import Spec
from talglm.inference.record import Record


def require_same_family(small: Record, large: Record) -> None:
    """Raise a SpecError unless both models were asked for with the same family and link."""
    first, second = _family_as_given(small), _family_as_given(large)
    if first != second:
        raise SpecError(f"The models are not nested: one has the family {first}, and the other {second}.")


def _family_as_given(record: Record) -> object:
    """Return the family without the shape or theta that the fit estimated."""
    family: Any = record.family
    if hasattr(family, "shape"):
        return replace(family, shape=None)
    if record.method.is_theta_estimated:
        return replace(family, theta=None)
    return family


def require_same_offsets(small: Record, large: Record) -> None:
    """Raise a SpecError unless the models add up the same offsets, in whatever order."""
    offsets = [_offsets(small), _offsets(large)]
    if offsets[0] != offsets[1]:
        sums = [" + ".join(sorted(parts.elements())) or "none" for parts in offsets]
        raise SpecError(f"The models are not nested: their offsets differ ({sums[0]} and {sums[1]}).")


def require_no_new_offset(small: Record, large: Spec) -> None:
    """Raise a SpecError if the larger formula has an offset that the small model lacks."""
    for offset in large.formula.offsets:
        if not _addends(offset.tree) <= _offsets(small):
            raise SpecError(f"The models are not nested: only the larger has the offset {offset}.")


def _offsets(record: Record) -> Counter[str]:
    """Return the texts of the parts of the offset. An exposure e is the part log(e)."""
    roles = record.encoding.spec.roles
    parts: Counter[str] = Counter()
    if "offset" in roles:
        parts += _addends(roles["offset"].tree)
    if "exposure" in roles:
        parts[f"log({roles['exposure'].text})"] += 1
    return parts


def _addends(node: ast.expr) -> Counter[str]:
    """Return the texts of the parts that an expression adds up."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
        return _addends(node.left) + _addends(node.right)
    return Counter([unparse(node)])


def require_nested_terms(small: Encoding, large: Encoding) -> None:
    """Raise a SpecError unless the larger model has the small one's response, and spans all its terms."""
    if small.spec.formula.response != large.spec.formula.response:
        raise SpecError("The models are not nested: they need the same response.")
    lacking = next(_lacking_terms(small, large), None)
    if lacking is not None:
        raise SpecError(f"The models are not nested: the larger lacks {lacking}. Give the smaller first.")


def _lacking_terms(small: Encoding, large: Encoding) -> Iterator[str]:
    """Yield the name of each of the small model's terms and groups that the larger does not span."""
    inner, outer = small.spec.formula, large.spec.formula
    for term in inner.terms:
        is_spanned = any(spans(large, other, small, term) for other in outer.terms)
        if not is_spanned and not _is_absorbed(term, outer):
            yield term_name(term)
    for group in inner.absorbed:
        if not _is_absorbed(group, outer):
            yield term_name(group)
    for random in inner.random:
        if not any(_contains(other, random) for other in outer.random):
            yield f"the random effects of {term_name(random.group)}"


def _is_absorbed(term: Term, formula: Formula) -> bool:
    """Return whether the term is constant within the levels of one of the formula's absorbed groups."""
    expressions = {variable.expression for variable in term}
    return any(expressions <= {variable.expression for variable in group} for group in formula.absorbed)


def _contains(large: RandomTerm, small: RandomTerm) -> bool:
    """Return whether two random terms have one group, and the larger has all the small one's effects."""
    has_effects = {*map(frozenset, small.effects)} <= {*map(frozenset, large.effects)}
    return set(small.group) == set(large.group) and has_effects
