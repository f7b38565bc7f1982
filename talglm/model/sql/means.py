"""From the linear predictors to the mean, or to the probability of a class."""

import math
from functools import cache

import numpy as np
from scipy import special

from talglm.errors import SpecError
from talglm.families.classes import Multinomial, Ordinal
from talglm.families.links import FAR
from talglm.model.predict.plan import Plan
from talglm.model.sql.arithmetic import Arithmetic, least
from talglm.model.sql.curves import horner
from talglm.model.sql.values import Reach, Value, cases, constant, sql

# The normal distribution's tail is a polynomial in (a − centre) / (a + centre), to about 1e-14 of itself.
_NORMAL_DEGREE = 22
_NORMAL_CENTRE = 5.0
_NORMAL_END = 38.0  # beyond which the tail underflows


def mean(plan: Plan, predictors: list[Value], output: int, arithmetic: Arithmetic) -> Value:
    """Return the value that is number `output` among the plan's, on the scale of the response."""
    family = plan.family
    if isinstance(family, Multinomial):
        return _softmax([constant(0.0), *predictors], output, arithmetic)
    if len(predictors) > 1 or len(plan.outputs) > 1:
        if not isinstance(family, Ordinal):
            raise SpecError(f"The {family.name} family has no SQL.")
        # P(y ≤ j) = F(threshold j − eta)
        up_to = [constant(float(threshold)) - predictors[0] for threshold in plan.ancillary]
        shares = [constant(0.0), *(inverse_link(family.link, x, arithmetic) for x in up_to), constant(1.0)]
        return shares[output + 1] - shares[output] if output else shares[1]
    return inverse_link(family.link, predictors[0], arithmetic)


def inverse_link(link: str, eta: Value, arithmetic: Arithmetic) -> Value:
    """Return the mean at eta, as the link of this name gives it."""
    one = constant(1.0)
    match link:
        case "identity":
            return eta
        case "log":
            return arithmetic.exp(eta)
        case "logit":
            return one / (one + arithmetic.exp(-eta))
        case "probit":
            return _normal_distribution(eta)
        case "cloglog":
            hazard = arithmetic.exp(least(eta, constant(FAR)))
            return constant(0.0) - arithmetic.expm1(-hazard)
        case "cauchit":
            return sql("native.ATAN2(1, x)", x=-eta) / math.pi
        case "inverse":
            return arithmetic.divide(one, eta)
        case "inverse-squared":
            return arithmetic.power(eta, constant(-0.5))
        case "sqrt":
            return cases((eta > 0, arithmetic.multiply(eta, eta)))
    raise SpecError(f"The {link} link has no SQL.")


def _softmax(predictors: list[Value], chosen: int, arithmetic: Arithmetic) -> Value:
    """Return 1 / Σⱼ exp(etaⱼ − eta of the chosen class). An overflow gives zero, which is right."""
    own = predictors[chosen]
    odds = [arithmetic.exp(eta - own) for number, eta in enumerate(predictors) if number != chosen]
    return constant(1.0) / arithmetic.total([constant(1.0), *(x.reaching(Reach.EXTREME) for x in odds)])


def _normal_distribution(x: Value) -> Value:
    """Return Φ(x), for which few databases have a function.

    The tail beyond a = |x| is exp(−a² / 2) P(t) / (a + centre), where t = (a − centre) / (a + centre).
    """
    size = abs(x)
    shifted = size + _NORMAL_CENTRE
    t = constant(1.0) - constant(2 * _NORMAL_CENTRE) / shifted
    ratio = horner(_normal_tail_polynomial(), [t] * _NORMAL_DEGREE) / shifted
    # The square must not underflow either.
    template = "CASE WHEN a > far THEN 0.0 WHEN a < 1e-100 THEN 0.5 ELSE EXP(a * a / -2) * ratio END"
    tail = sql(template, a=size, far=_NORMAL_END, ratio=ratio)
    return cases((x < 0, tail), otherwise=constant(1.0) - tail)


@cache
def _normal_tail_polynomial() -> list[float]:
    """Return the coefficients of P, from its values at Chebyshev's points."""
    chebyshev = np.polynomial.chebyshev
    t = chebyshev.chebpts1(_NORMAL_DEGREE + 1)
    size = _NORMAL_CENTRE * (1 + t) / (1 - t)
    values = (size + _NORMAL_CENTRE) * special.erfcx(size / math.sqrt(2)) / 2
    return list(chebyshev.cheb2poly(chebyshev.chebfit(t, values, _NORMAL_DEGREE)).tolist())
