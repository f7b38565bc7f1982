"""The calls that make factors: `cut`, `lump`, and `factor` with its levels given.

Their labels are known, so a coefficient can take the place of each, and no text need be made.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import pyarrow as pa

from talglm.formula.expressions import bands
from talglm.formula.expressions.comparison import as_stored
from talglm.formula.expressions.constants import listed
from talglm.formula.expressions.expression import Expression
from talglm.formula.expressions.levels import label
from talglm.model.sql.arithmetic import Arithmetic
from talglm.model.sql.choices import Lookups, by_interval
from talglm.model.sql.comparisons import beside_constant
from talglm.model.sql.levels import key_of
from talglm.model.sql.operands import Operand
from talglm.model.sql.values import NULL, Value, cases

FACTORS = ("cut", "lump", "factor")


class Labelled(NamedTuple):
    """A call that gives each row one of some labels, or none."""

    labels: list[Any]
    choose: Callable[[Sequence[Value]], Value]  # takes a value for each label, and returns the row's


def labelled(expression: Expression, x: Operand, arithmetic: Arithmetic, lookups: Lookups) -> Labelled:
    """Return the labels of a call of one of the `FACTORS` on x, and the way to choose by them."""
    assert expression.call
    options = expression.call.options
    learnt = expression.learnt.get(expression.text, {})
    if expression.function == "cut":
        return _bands(x, options, learnt, arithmetic)
    if expression.function == "lump":
        common = learnt.get("levels", [])
        keys = [key_of(x, common, arithmetic)]
        labels = [*map(label, common), bands.OTHER]
        return Labelled(labels, lambda values: lookups.by_level(keys, values[:-1], values[-1]))
    levels = listed(options["levels"])
    wanted = [*map(label, levels)] if x.is_text else levels
    tests = [Value.equals(*beside_constant(x, level, arithmetic)) for level in wanted]
    labels = listed(options["labels"] or levels)
    return Labelled(labels, lambda values: cases(*zip(tests, values, strict=True)))


def _bands(
    operand: Operand, options: Mapping[str, Any], learnt: Mapping[str, list[Any]], arithmetic: Arithmetic
) -> Labelled:
    """Return the bands of a `cut`. A value that is in none gives NULL."""
    x = operand.number
    breaks = bands.breaks_of(options, learnt)
    stored = [as_stored(edge, operand.type) for edge in breaks] if operand.type == pa.float32() else breaks
    edges = [*map(arithmetic.exactly, stored)]
    passes = [x <= edge if options["right"] else x < edge for edge in edges]
    if options["include.lowest"] and options["right"]:
        passes[0] = x < edges[0]
    elif options["include.lowest"]:
        passes[-1] = x <= edges[-1]
    # Each band's label is that of the edge which it includes.
    members = breaks[1:] if options["right"] else breaks[:-1]
    labels = bands.cut(pa.array(map(float, members), pa.float64()), options, learnt).to_pylist()
    return Labelled(labels, lambda values: by_interval(x, passes, [NULL, *values, NULL]))
