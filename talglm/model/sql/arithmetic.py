"""NumPy's arithmetic in SQL, with NULL for NaN.

Infinity is kept, since it may still give a number, as in pmax(log(x), -5). Where a database would fail the
query, as at log(0) or 1 / 0, a CASE keeps the row away from its function. That CASE is in the function's
own template or its operand, since any other value may be computed in an earlier step, for every row.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

from talglm.model.sql.dialects import Dialect
from talglm.model.sql.values import NULL, Reach, Value, cases, chained, constant, sql

# In a strict dialect, a result whose logarithm is outside these is zero or infinite. Room is left for sums.
_LEAST_LOG, _MOST_LOG = -740, 700
# There a column's size must be zero or within these, so that its powers and multiples need no test.
_LEAST_COLUMN, _MOST_COLUMN = 1e-250, 1e30
_MOST_POWER = 1e240
_WHOLE = 2.0**52  # from here on, a double has no fraction
_SPLITTER = 2.0**27 + 1  # Veltkamp's, which splits a double into two halves of its digits
_MOST_EXACT_EXPONENT = 300


def as_double(x: Value) -> Value:
    """Return an integer, a decimal or a narrower float as a double."""
    return constant(float(x.constant)) if isinstance(x.constant, int) else sql("CAST(x AS DOUBLE)", x=x)


def sign(x: Value) -> Value:
    """Return −1, 0 or 1."""
    return as_double(sql("SIGN(x)", x=x)).reaching(Reach.ORDINARY)


def least(a: Value, b: Value) -> Value:
    """Return the lesser, or NULL if either is. Most databases' own LEAST would skip a NULL."""
    return cases((a <= b, a), (a > b, b))


def greatest(a: Value, b: Value) -> Value:
    """Return the greater, or NULL if either is."""
    return cases((a >= b, a), (a < b, b))


def finite(x: Value) -> Value:
    """Return x with NULL in place of infinity."""
    if x.reach < Reach.INFINITE:
        return x
    return x.if_finite or cases((abs(x) < math.inf, x)).reaching(Reach.EXTREME)


def sqrt(x: Value) -> Value:
    """Return the square root."""
    return sql("SQRT(x)", x=cases((x >= 0, x)))


def log(x: Value, template: str = "LN(x)") -> Value:
    """Return the natural logarithm, or another that the template gives."""

    def of(number: Value) -> Value:
        return sql(template, x=cases((number > 0, number))).reaching(Reach.ORDINARY)

    return replace(cases((x.equals(0), -math.inf), otherwise=of(x)), if_finite=of(finite(x)))


def log1p(x: Value) -> Value:
    """Return log(1 + x). Near zero, Kahan's factor x / (u − 1) undoes the rounding of u = 1 + x."""
    u = x + 1.0
    template = "CASE WHEN u = 1 THEN x WHEN ABS(x) < 0.5 THEN LN(u) * (x / (u - 1)) ELSE far END"
    return sql(template, u=u, x=x, far=log(u))


def _unless_zero(x: Value) -> Value:
    return x if x.is_constant and x.constant else cases((sql("x <> 0", x=x), x))


def _log_of_size(x: Value) -> Value:
    """Return log |x|, or NULL at zero."""
    if x.is_constant:
        return constant(math.log(abs(x.constant)) if x.constant else None)
    return sql("LN(ABS(x))", x=_unless_zero(x))


def _in_range(template: str, size: Value, beyond: Value, **operands: Value) -> Value:
    """Return the template's value, unless its logarithm `size` says that it is zero or `beyond` the range."""
    guarded = f"CASE WHEN size < {_LEAST_LOG} THEN 0 WHEN size > {_MOST_LOG} THEN beyond ELSE {template} END"
    return sql(guarded, size=size, beyond=beyond, **operands).reaching(Reach.INFINITE)


@dataclass(frozen=True)
class Arithmetic:
    """The operations whose SQL depends on the database."""

    dialect: Dialect

    def exactly(self, number: float) -> Value:
        """Return a constant that is right to the last bit, as one must be that values are compared with."""
        if self.dialect.reads_doubles_exactly or not math.isfinite(number):
            return constant(float(number))
        # A quotient of exact integers is correctly rounded, and a power of two is exact.
        top, bottom = Fraction(repr(float(number))).as_integer_ratio()
        if max(abs(top), bottom) < _WHOLE:
            return constant(float(top)) / float(bottom) if bottom > 1 else constant(float(top))
        fraction, exponent = math.frexp(number)
        return sql("digits * POWER(2, exponent)", digits=fraction * 2**53, exponent=exponent - 53)

    def is_in_range(self, x: Value) -> Value:
        """Return whether a number is one to compute with: finite and, in a strict dialect, ordinary."""
        if not self.dialect.is_strict:
            return abs(x) < math.inf
        return sql("ABS(x) BETWEEN low AND high OR x = 0", x=x, low=_LEAST_COLUMN, high=_MOST_COLUMN)

    def base_of_powers(self, x: Value, degree: int) -> Value:
        """Return an ordinary x, or NULL where its powers up to this degree could fail the query."""
        most = _MOST_POWER ** (1 / degree)
        return cases((abs(x) < most, x)) if self.dialect.is_strict and most < _MOST_COLUMN else x

    def ordinary(self, x: Value) -> Value:
        """Return x with NULL in place of any number that is not in range."""
        x = finite(x)
        if self.dialect.is_strict and x.reach > Reach.ORDINARY:
            x = cases((self.is_in_range(x), x))
        return x.reaching(Reach.ORDINARY)

    def without_nan(self, x: Value) -> Value:
        """Return x with NULL in place of NaN."""
        return sql(self.dialect.without_nan, x=x)

    def total(self, values: Sequence[Value]) -> Value:
        """Return the sum of any number of values."""
        if not values:
            return constant(0.0)
        total = chained("+", values)
        n_infinite = sum(value.reach == Reach.INFINITE for value in values)
        return self.without_nan(total) if n_infinite > 1 else total

    def add(self, a: Value, b: Value) -> Value:
        """Return a + b."""
        return replace(self.total([a, b]), if_finite=finite(a) + finite(b))

    def subtract(self, a: Value, b: Value) -> Value:
        """Return a − b."""
        difference = self.without_nan(a - b) if a.reach == b.reach == Reach.INFINITE else a - b
        return replace(difference, if_finite=finite(a) - finite(b))

    def multiply(self, a: Value, b: Value) -> Value:
        """Return a × b, where either may be any number."""
        if self.dialect.is_strict and not (a.is_constant or b.is_constant):
            return self._guarded(a, "*", b)
        return self.times(a, b)

    def times(self, coefficient: Value, x: Value) -> Value:
        """Return a product in which one side, unless it says otherwise, is far from overflow and zero."""
        product = coefficient * x
        if product.reach == Reach.ORDINARY:
            return product
        if self.dialect.is_strict:
            whole = self._guarded(coefficient, "*", x)
        else:
            whole = self.without_nan(product) if product.reach == Reach.INFINITE else product
        if product.reach < Reach.INFINITE:
            return whole
        return replace(whole, if_finite=finite(self.times(finite(coefficient), finite(x))))

    def _guarded(self, a: Value, operator: str, b: Value) -> Value:
        """Return a product or a quotient, which may be outside the range of a strict dialect."""
        size = _log_of_size(a) + _log_of_size(b) if operator == "*" else _log_of_size(a) - _log_of_size(b)
        template, infinity = f"a {operator} b", sign(a) * sign(b) * math.inf
        if size.reach == Reach.INFINITE:
            return self.without_nan(_in_range(template, self.without_nan(size), infinity, a=a, b=b))
        bounded = _in_range(template, size, NULL, a=a, b=b).reaching(Reach.EXTREME)
        return replace(_in_range(template, size, infinity, a=a, b=b), if_finite=bounded)

    def divide(self, a: Value, b: Value) -> Value:
        """Return a / b."""
        divisor = _unless_zero(b)
        quotient = a / divisor
        if self.dialect.is_strict and (quotient.reach > Reach.ORDINARY or not divisor.is_constant):
            quotient = self._guarded(a, "/", divisor)
        elif a.reach == b.reach == Reach.INFINITE:
            quotient = self.without_nan(quotient)
        if divisor.is_constant:
            return quotient
        by_zero = sql("b = 0 AND a <> 0", a=a, b=b)
        whole = cases((by_zero, sign(a) * math.inf), otherwise=quotient)
        return replace(whole, if_finite=finite(quotient))

    def power(self, a: Value, b: Value) -> Value:
        """Return a to the power b."""
        is_whole = isinstance(b.constant, float) and b.constant.is_integer()
        if not self.dialect.is_strict:
            power = sql("POWER(a, b)", a=a, b=b).reaching(Reach.INFINITE)
            return power if is_whole else self.without_nan(power)
        is_positive = isinstance(b.constant, float) and b.constant > 0
        is_pole = sql("a = 0 AND b < 0", a=a, b=b)
        undefined = [] if is_positive else [is_pole]
        if not is_whole:
            undefined.append(sql("a < 0 AND b <> FLOOR(b)", a=a, b=b))
        base = cases((chained("OR", undefined), NULL), otherwise=a) if undefined else a
        infinity = sql("POWER(s, b)", s=sign(base), b=b) * math.inf
        size = self.multiply(b, _log_of_size(base))
        power = _in_range("POWER(a, b)", size, infinity, a=base, b=b)
        return power if is_positive else cases((is_pole, math.inf), otherwise=power)

    def exp(self, x: Value) -> Value:
        """Return e to the power x."""
        if self.dialect.is_strict:
            return _in_range("EXP(size)", x, constant(math.inf))
        return sql("EXP(x)", x=x).reaching(Reach.INFINITE)

    def expm1(self, x: Value) -> Value:
        """Return exp(x) − 1. Near zero, Kahan's factor x / log(u) undoes the rounding of u = exp(x)."""
        template = "CASE WHEN u = 1 THEN x WHEN ABS(x) < 0.5 THEN (u - 1) * (x / LN(u)) ELSE u - 1 END"
        return sql(template, u=self.exp(x), x=x)

    def logarithm(self, x: Value, base: float) -> Value:
        """Return the logarithm to a base. For 2 and 10, it is exact at the base's powers."""
        if base in self.dialect.exact_logarithms:
            return log(x, f"native.LOG{base:.0f}(x)")
        rough = log(x) / math.log(base)
        if base not in (2, 10):
            return rough
        nearest = self.floor(rough + 0.5)
        power = sql("POWER(a, b)", a=float(base), b=cases((abs(rough) < _MOST_EXACT_EXPONENT, nearest)))
        return cases((power.equals(x), nearest), otherwise=rough)

    def floor(self, x: Value) -> Value:
        """Return the whole number at or below x."""
        return sql(self.dialect.floor, x=x)

    def ceiling(self, x: Value) -> Value:
        """Return the whole number at or above x."""
        return constant(0.0) - self.floor(-x)  # a sign alone would give −0

    def trunc(self, x: Value) -> Value:
        """Return the whole part of x."""
        return cases((x < 0, self.ceiling(x)), otherwise=self.floor(x))

    def rounded(self, x: Value, digits: int) -> Value:
        """Round as R does: to the nearer of two candidates, and to the even one only if they are as near."""

        def unscaled(whole: Value) -> Value:
            if digits == 0:
                return whole
            return whole / self.exactly(10.0**digits) if digits > 0 else whole * self.exactly(10.0**-digits)

        steps = self.times(self.exactly(10.0**digits), x) if digits else x
        below = self.floor(steps)
        down, up = unscaled(below), unscaled(self.ceiling(steps))
        is_even = below.equals(self.floor(below / 2.0) * 2.0)
        is_down = sql("a < b OR a = b AND is_even", a=x - down, b=up - x, is_even=is_even)
        return cases((abs(steps) >= _WHOLE, x), (is_down, down), otherwise=up)

    def modulo(self, a: Value, b: Value) -> Value:
        """Return Python's a % b, which has the sign of b."""
        a, b = self.ordinary(a), self.ordinary(b)
        remainder = self._remainder(a, b)
        return cases((self._differ_in_sign(remainder, b), remainder + b), otherwise=remainder)

    def floor_divide(self, a: Value, b: Value) -> Value:
        """Return Python's a // b. It is not always floor(a / b): 1 // 0.1 is 9."""
        if _is_count(b):
            return self.floor(finite(a) / b)
        dividend, divisor = self.ordinary(a), self.ordinary(b)
        remainder = self._remainder(dividend, divisor)
        toward_zero = self.floor(finite(self.divide(dividend - remainder, divisor)) + 0.5)
        is_above = self._differ_in_sign(remainder, divisor)
        return cases((b.equals(0), self.divide(a, b)), (is_above, toward_zero - 1.0), otherwise=toward_zero)

    def whole_modulo(self, whole: Value, count: int) -> Value:
        """Return whole % count, for an integer that may have more digits than a double keeps."""
        remainder = as_double(sql(self.dialect.whole_remainder, a=whole, b=count))
        return cases((remainder < 0, remainder + float(count)), otherwise=remainder)

    def whole_floor_divide(self, whole: Value, count: int) -> Value:
        """Return whole // count, for an integer that may have more digits than a double keeps."""
        remainder = sql(self.dialect.whole_remainder, a=whole, b=count)
        toward_zero = sql(self.dialect.whole_quotient, a=whole - remainder, b=count)
        exact = as_double(toward_zero - cases((remainder < 0, 1), otherwise=0))
        x = as_double(whole)
        return cases((abs(x) < _WHOLE, self.floor(x / float(count))), otherwise=exact)

    @staticmethod
    def _differ_in_sign(a: Value, b: Value) -> Value:
        return sql("a < 0 AND b > 0 OR a > 0 AND b < 0", a=a, b=b)

    def _remainder(self, a: Value, b: Value) -> Value:
        """Return C's fmod of finite numbers: exactly a − q b, where q is the whole part of a / b."""
        if self.dialect.remainder:
            return sql(self.dialect.remainder, a=a, b=_unless_zero(b))
        size, step = abs(a), abs(b)
        # A larger count would be rounded.
        template = "CASE WHEN size < step THEN 0 WHEN size < step * most THEN FLOOR(size / step) END"
        count = sql(template, size=size, step=step, most=_WHOLE)
        left = size - count * step
        if not _is_count(b):
            left = left - _rounding_error(count, step)
        return sign(a) * cases((left < 0, left + step), otherwise=left)  # the division may have rounded up


def _is_count(x: Value) -> bool:
    """Return whether it is a positive whole constant, by which floor(a / x) is exact."""
    return isinstance(x.constant, float) and x.constant > 0 and x.constant.is_integer()


def _rounding_error(a: Value, b: Value) -> Value:
    """Return the true a × b less its double, by Dekker's products of the halves of their digits."""
    a_high, a_low = _halves(a)
    b_high, b_low = _halves(b)
    return a_high * b_high - a * b + a_high * b_low + a_low * b_high + a_low * b_low


def _halves(x: Value) -> tuple[Value, Value]:
    """Return two numbers of 26 bits each, whose sum is x."""
    spread = x * _SPLITTER
    high = spread - (spread - x)
    return high, x - high
