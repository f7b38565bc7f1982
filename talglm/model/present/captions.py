"""The words on pictures and in the report: what a term, an effect, the response and the weight are called."""

from talglm.families.binomial import Binomial
from talglm.formula.expressions.expression import Expression
from talglm.inference.record import Record
from talglm.model.diagnose.exposure import exposure_of
from talglm.model.present.effects_table import TermEffect

# How each function shapes its first argument. The other arguments show in the picture itself.
_SHAPES = {
    "cut": "in bands",
    "lump": "rare levels together",
    "scale": "standardised",
    "center": "centred",
    "poly": "polynomial",
    "bs": "spline",
    "ns": "spline",
    "s": "smooth curve",
}
_TENSOR_SHAPES = {"te": "smooth surface", "ti": "smooth interaction"}
_RATIOS = {"logit": "Odds ratio", "cloglog": "Hazard ratio"}
_EFFECTS = {"identity": "Effect", "log": "Effect on the log mean", "logit": "Effect on the log odds"}


def term_title(record: Record, effect: TermEffect) -> str:
    """Return the term in words, such as "sex × age (in bands)" for sex:cut(age, c(17, 25, 40, Inf))."""
    title = " × ".join(_variable_title(axis.variable.expression) for axis in effect.axes)
    if record.family.has_classes and record.family.has_intercept:
        base, *others = getattr(record.family, "classes", [""])
        own = max((name for name in others if effect.name.startswith(f"{name}~")), key=len)
        title += f": {own} against {base}"
    return title


def _variable_title(expression: Expression) -> str:
    """Return what one variable is made of and, in brackets, how it is shaped."""
    if expression.function in _TENSOR_SHAPES:
        names = [plain_name(argument) for argument in expression.arguments]
        return f"{', '.join(names[:-1])} and {names[-1]} ({_TENSOR_SHAPES[expression.function]})"
    if expression.function in _SHAPES:
        return f"{argument_name(expression)} ({_SHAPES[expression.function]})"
    if expression.function in ("I", "factor"):
        return argument_name(expression)
    return plain_name(expression)


def argument_name(expression: Expression) -> str:
    """Return the name of what a call is of, such as "x" for ns(x, 3)."""
    return plain_name(expression.part(expression.call.operands[0]) if expression.call else expression)


def plain_name(expression: Expression) -> str:
    """Return the expression's text, without the backticks that a formula needs round odd names."""
    return expression.column or str(expression).replace("`", "")


def effect_name(record: Record, *, exponentiate: bool) -> str:
    """Return what an effect measures under the model's link, such as "Odds ratio"."""
    link = record.family.link
    if exponentiate:
        return _RATIOS.get(link, "Ratio")
    return _EFFECTS.get(link, f"Effect on the {link} scale")


def response_name(record: Record) -> str:
    """Return the name of the response, or of its successes if it counts those and failures."""
    response = record.encoding.spec.formula.response
    assert response
    if response.expression.function == "cbind":
        return argument_name(response.expression)
    return plain_name(response.expression)


def measure_name(record: Record) -> str:
    """Return the word for the response of some rows together: their rate, share or mean."""
    if exposure_of(record.encoding.spec, record.family):
        return "rate"
    return "share" if record.family.has_classes or isinstance(record.family, Binomial) else "mean"


def weight_name(record: Record) -> str:
    """Return the word for how much some rows count: their exposure, weight, trials, or just "rows"."""
    spec = record.encoding.spec
    if exposure_of(spec, record.family):
        return "exposure"
    if "weights" in spec.roles:
        return "weight"
    assert spec.formula.response
    return "trials" if spec.formula.response.expression.function == "cbind" else "rows"
