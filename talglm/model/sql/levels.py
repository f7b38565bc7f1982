"""Finds a row's level of a factor or a grouping, as `Levels` does."""

import math
import re
import sys
from collections.abc import Sequence
from decimal import Decimal
from itertools import pairwise
from typing import Any

from talglm.errors import SpecError
from talglm.formula.expressions.levels import UNSEEN, Levels
from talglm.formula.expressions.values import is_time
from talglm.model.sql.arithmetic import Arithmetic, finite
from talglm.model.sql.choices import Key, by_interval
from talglm.model.sql.comparisons import is_whole
from talglm.model.sql.operands import Operand
from talglm.model.sql.times import microseconds_of
from talglm.model.sql.values import Value, constant

_PART = re.compile(r"((?:[^:\\]|\\.)*):", re.DOTALL)  # of the label of an a:b, in which colons are escaped
_ESCAPED = re.compile(r"\\(.)", re.DOTALL)
_BOOLEANS = {"true": 1, "false": 0}


def parts_of(levels: Levels, n_variables: int) -> list[Sequence[Any]]:
    """Return each variable's value in each level. Those of a grouping a:b are all text."""
    values = levels.values.to_pylist()
    if n_variables == 1:
        return [values]
    split = ([_ESCAPED.sub(r"\1", part) for part in _PART.findall(f"{label}:")] for label in values)
    return list(zip(*split, strict=True))


def key_of(operand: Operand, levels: Sequence[Any], arithmetic: Arithmetic) -> Key:
    """Return the text or the whole number by which an operand is matched with these levels."""
    is_as_text = all(isinstance(level, str) for level in levels)
    if is_as_text and is_time(operand.type):
        time = operand.time(arithmetic.dialect)
        return Key(time.microseconds(), microseconds_of(levels, time.zone), operand.is_required)
    if is_as_text and operand.is_text:
        return Key(operand.value, levels, operand.is_required)
    try:
        numbers = [*map(_number_in, levels)] if is_as_text else levels
    except ValueError:
        fault = f"{operand.expression} has the type {operand.type}, but the model's levels are text."
        raise SpecError(fault) from None
    x = finite(operand.number)
    if not all(map(is_whole, numbers)):
        return _key_of_fractions(x, numbers, arithmetic)
    keeps_digits = not operand.is_float and float not in map(type, numbers)
    return Key(operand.as_stored if keeps_digits else x, [*map(int, numbers)], operand.is_required)


def _number_in(label: str) -> float:
    """Return the number or the boolean that a part of the label of an a:b spells."""
    if label in _BOOLEANS:
        return _BOOLEANS[label]
    return int(label) if label.lstrip("-").isdigit() else float(label)


def _key_of_fractions(x: Value, levels: Sequence[float], arithmetic: Arithmetic) -> Key:
    """Return a key that is the rank of the level that x equals, to the digits that a float always keeps."""
    distinct = sorted(set(levels))
    edges = [list(_same_when_rounded(level)) for level in distinct]
    for (lower, upper), level in zip(pairwise(edges), distinct[1:], strict=True):
        if lower[1] > upper[0]:  # they round alike, and each keeps its own value
            lower[1] = upper[0] = level
    passes = [x < arithmetic.exactly(edge) for pair in edges for edge in pair]
    unseen = constant(UNSEEN)
    ranks = [value for rank in range(len(distinct)) for value in (unseen, constant(rank))]
    rank_of = {level: rank for rank, level in enumerate(distinct)}
    return Key(by_interval(x, passes, [*ranks, unseen]), [rank_of[level] for level in levels], False)


def _same_when_rounded(level: float) -> tuple[float, float]:
    """Return the least number that counts as this level, and the least above it that does not."""
    above = math.nextafter(level, math.inf)
    if float(level).is_integer():
        return level, above
    rounded = Decimal(f"{level:.{sys.float_info.dig - 1}e}")
    half_a_digit = Decimal(5).scaleb(rounded.adjusted() - sys.float_info.dig)
    # Toward zero from a power of ten, the digits are ten times as fine.
    inward = rounded.copy_sign(1).next_minus().adjusted() - rounded.adjusted()
    sizes = abs(rounded) - half_a_digit.scaleb(inward), abs(rounded) + half_a_digit
    low, high = sorted(math.copysign(float(size), level) for size in sizes)
    return min(low, level), max(high, above)
