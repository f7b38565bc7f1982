"""The numbers of a prediction that the names in `effects` would round or leave out."""

from collections.abc import Sequence
from itertools import pairwise

import pyarrow as pa

from talglm.formula.expressions import bands
from talglm.formula.expressions.expression import Expression
from talglm.formula.notation.variables import Variable
from talglm.inference.record import Record
from talglm.model.diagnose.exposure import is_exposure_in_offset, offsets_of


def exact_labels(expression: Expression, labels: Sequence[str]) -> list[str]:
    """Return a factor's labels, with all the digits of any band's limits: (0,1275] for (0,1.28e+03]."""
    exact: dict[str, str] = {}
    for node, call in expression.calls:
        if call.name == "cut" and call.options["labels"] is None:
            exact |= _exact_bands(expression.part(node))
    return [exact.get(text, text) for text in labels]


def _exact_bands(cut: Expression) -> dict[str, str]:
    """Return the exact label of each band of a call of `cut`, by the label that R gives it."""
    assert cut.call
    options = {**cut.call.options, "labels": None}
    learnt = cut.learnt.get(cut.text, {})
    rounded_labels = bands.cut(pa.array([], pa.float64()), options, learnt).dictionary.to_pylist()
    breaks = learnt.get("breaks", options["breaks"])
    exact = {}
    for rounded, limits in zip(rounded_labels, pairwise(breaks), strict=True):
        opening, inside, closing = rounded[0], rounded[1:-1], rounded[-1]
        ends = [
            written if float(written) == limit else _exact_number(limit)
            for written, limit in zip(inside.split(","), limits, strict=True)
        ]
        exact[rounded] = opening + ",".join(ends) + closing
    return exact


def _exact_number(value: float) -> str:
    """Return the shortest text that reads back as the same number."""
    return repr(float(value)).removesuffix(".0")


def term_notes(variables: Sequence[Variable]) -> list[str]:
    """Return what a term's levels do not show: centres, scales, and the limits of bands with other names."""
    notes = []
    for variable in variables:
        expression = variable.expression
        for node, call in expression.calls:
            part = expression.part(node)
            if call.name in ("scale", "center"):
                notes.append(f"{part} is {_as_arithmetic(part)}")
            elif call.name == "cut" and (call.options["labels"] is not None or part != expression):
                notes.append(f"{part} has the bands {' '.join(_exact_bands(part).values())}")
    return list(dict.fromkeys(notes))


def _as_arithmetic(expression: Expression) -> str:
    """Return a call of `scale` or `center` with the numbers that it learnt, such as "(x - 3.5) / 2"."""
    assert expression.call
    learnt = expression.learnt[expression.text]
    (centre,) = learnt["center"]
    (scale,) = learnt["scale"]
    operand = expression.part(expression.call.operands[0])
    sign = "+" if centre < 0 else "-"
    centred = f"{operand.text} {sign} {_exact_number(abs(centre))}"
    return centred if scale == 1 else f"({centred}) / {_exact_number(scale)}"


def model_notes(record: Record) -> list[str]:
    """Return what the linear predictor has beside its terms and its exposure: an offset, and groups."""
    spec = record.encoding.spec
    notes = []
    if "offset" in spec.roles and not _is_only_the_exposure(record):
        notes.append(f"the linear predictor also has the offset {spec.roles['offset']}")
    by_attribute = {
        "fixed_effects": record.encoding.absorbed_groups,
        "random_effects": record.encoding.random_groups,
    }
    for attribute, groups in by_attribute.items():
        if groups:
            notes.append(f"{attribute} has the effects of {', '.join(group.name for group in groups)}")
    return notes


def _is_only_the_exposure(record: Record) -> bool:
    """Return whether the offset is just log(e), which makes the table one of rates for each unit of e."""
    spec = record.encoding.spec
    return is_exposure_in_offset(spec, record.family) and offsets_of(spec) == [spec.roles["offset"]]
