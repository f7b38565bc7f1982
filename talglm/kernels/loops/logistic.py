"""The binomial family's derivatives under the logit link.

NumPy's exp and log take one float64 at a time on most processors. Their series take a vector at a time,
and here need only a narrow range, so the whole loop costs what one of those calls does.
"""

import math

import numpy as np

from talglm._types import Array
from talglm.families.links import FAR
from talglm.kernels.loops import lanes
from talglm.kernels.loops.compiling import compiled_in_order

# Highest power first, and long enough for the last bit.
_EXP = np.array([1 / math.factorial(k) for k in range(13, -1, -1)])  # within ±log(2) / 2
_ARTANH = np.array([1 / k for k in range(33, 0, -2)])  # in the square of a number up to 1/3
_LOG_2 = math.log(2)
_LOG_2_HEAD, _LOG_2_TAIL = 0.6931471803691238, 1.9082149292705877e-10  # multiples of the head are exact


@compiled_in_order
def derivatives(y: Array, eta: Array, loss: Array, gradient: Array, weight: Array) -> bool:
    """Fill in each row's loss, gradient and weight, and return whether every response was 0 or 1.

    If one was not, the results are of no use.
    """
    proportions = 0
    for i in range(len(y)):
        proportions += y[i] * (1 - y[i]) != 0
        sign = 1 - 2 * y[i]
        wrong = sign * eta[i]  # the log odds of the outcome that did not happen
        size = abs(wrong) if abs(wrong) < FAR else FAR

        halvings = np.int32(size / _LOG_2 + 0.5)
        rest = (halvings * _LOG_2_HEAD - size) + halvings * _LOG_2_TAIL
        odds = 0.0
        for k in range(len(_EXP)):
            odds = odds * rest + _EXP[k]
        odds *= lanes.power_of_two(-halvings)  # exp(-size)

        ratio = odds / (2 + odds)  # log(1 + odds) = 2 artanh(ratio)
        series = 0.0
        for k in range(len(_ARTANH)):
            series = series * (ratio * ratio) + _ARTANH[k]
        loss[i] = 0.5 * (wrong + abs(wrong)) + 2 * ratio * series  # the last is log(1 + odds)

        larger = 1 / (1 + odds)
        gradient[i] = sign * (larger if wrong > 0 else odds * larger)
        weight[i] = odds * larger * larger
    return proportions == 0
