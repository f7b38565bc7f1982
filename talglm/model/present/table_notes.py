"""The numbers of a prediction that the rating table's names would round or leave out."""

from collections.abc import Sequence
from itertools import pairwise

import pyarrow as pa

from talglm.formula.expressions import bands
from talglm.formula.expressions.expression import Expression
from talglm.formula.notation.variables import Variable
from talglm.inference.record import Record
from talglm.model.diagnose.scored_rows import exposure_of, offsets_of


def exact_labels(expression: Expression, labels: Sequence[str]) -> list[str]:
    """Return a factor's labels, with all the digits of any band's limits: (0,1275] for (0,1.28e+03]."""
    exact: dict[str, str] = {}
    for node, call in expression.calls:
        if call.name == "cut" and call.options["labels"] is None:
            exact |= _bands(expression.part(node))
    return [exact.get(text, text) for text in labels]


def _bands(cut: Expression) -> dict[str, str]:
    """Return the exact label of each band of a call of `cut`, by the label that R gives it."""
    assert cut.call
    options, learnt = {**cut.call.options, "labels": None}, cut.learnt.get(cut.text, {})
    rounded = bands.cut(pa.array([], pa.float64()), options, learnt).dictionary.to_pylist()
    exact = {}
    for text, limits in zip(rounded, pairwise(learnt.get("breaks", options["breaks"])), strict=True):
        ends = [
            written if float(written) == limit else _number(limit)
            for written, limit in zip(text[1:-1].split(","), limits, strict=True)
        ]
        exact[text] = text[0] + ",".join(ends) + text[-1]
    return exact


def _number(value: float) -> str:
    """Return the shortest text that reads back as the same number."""
    return repr(float(value)).removesuffix(".0")


def term_notes(variables: Sequence[Variable]) -> list[str]:
    """Return what a term's levels do not show: centres, scales, and the limits of bands with other names."""
    notes = []
    for expression in (variable.expression for variable in variables):
        for node, call in expression.calls:
            part = expression.part(node)
            if call.name in ("scale", "center"):
                notes.append(f"{part} is {_standardised(part)}")
            elif call.name == "cut" and (call.options["labels"] is not None or part != expression):
                notes.append(f"{part} has the bands {' '.join(_bands(part).values())}")
    return list(dict.fromkeys(notes))


def _standardised(call: Expression) -> str:
    """Return a call of `scale` or `center` as arithmetic."""
    assert call.call
    (centre,), (scale,) = (call.learnt[call.text][name] for name in ("center", "scale"))
    centred = f"{call.part(call.call.operands[0]).text} {'+' if centre < 0 else '-'} {_number(abs(centre))}"
    return centred if scale == 1 else f"({centred}) / {_number(scale)}"


def model_notes(record: Record) -> list[str]:
    """Return what the linear predictor has beside its terms and its exposure: an offset, and groups."""
    spec, notes = record.encoding.spec, []
    if "offset" in spec.roles and not _is_only_the_exposure(record):
        notes.append(f"the linear predictor also has the offset {spec.roles['offset']}")
    if record.encoding.groups:
        where = "fixed_effects" if spec.formula.absorbed else "random_effects"
        notes.append(f"{where} has the effects of {', '.join(each.name for each in record.encoding.groups)}")
    return notes


def _is_only_the_exposure(record: Record) -> bool:
    """Return whether the offset is just log(e), which makes the table one of rates for each unit of e."""
    spec = record.encoding.spec
    is_exposure = "exposure" not in spec.roles and exposure_of(spec, record.family) is not None
    return is_exposure and offsets_of(spec) == [spec.roles["offset"]]
