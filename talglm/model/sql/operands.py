"""A translated expression, in each of the forms that an operation may need."""

from dataclasses import dataclass
from functools import cached_property

import pyarrow as pa

from talglm.errors import SpecError
from talglm.formula.expressions import values
from talglm.formula.expressions.expression import Expression
from talglm.model.sql.arithmetic import as_double
from talglm.model.sql.dialects import Dialect
from talglm.model.sql.times import Time
from talglm.model.sql.values import NULL, Reach, Value, constant, sql


@dataclass(frozen=True)
class Operand:
    """An expression with its value, and the type that the evaluator gives it."""

    expression: Expression
    value: Value  # in that type: a double, an integer, a boolean, a text or a time
    type: pa.DataType
    is_required: bool = False  # it is NULL in no row that gets a prediction

    @property
    def is_text(self) -> bool:
        """Whether it is text, as a UUID is taken to be."""
        return values.is_text(self.type) or values.is_uuid(self.type)

    @property
    def is_float(self) -> bool:
        """Whether it is a float of any width. Its value is then a double."""
        return bool(pa.types.is_floating(self.type))

    @cached_property
    def number(self) -> Value:
        """The value as a double. A boolean is 0 or 1."""
        if self.is_text or values.is_time(self.type):
            raise SpecError(
                f"The model needs a number for {self.expression}, which has the type {self.type}."
            )
        return self.value if self.is_float or self.value is NULL else as_double(self.as_stored)

    @cached_property
    def as_stored(self) -> Value:
        """The value itself, in which an integer has all its digits; or a boolean as 0 or 1."""
        if not pa.types.is_boolean(self.type) or self.value is NULL:
            return self.value
        if self.value.is_constant:
            return constant(int(self.value.constant))
        return sql("CAST(x AS INT)", x=self.value).reaching(Reach.ORDINARY)

    @cached_property
    def truth(self) -> Value:
        """The value as a boolean. Any number but 0 is true."""
        return self.value if pa.types.is_boolean(self.type) else sql("x <> 0", x=self.number)

    def time(self, dialect: Dialect) -> Time:
        """Return the value as a time, which it must be or spell."""
        return Time(self.value, getattr(self.type, "tz", None), dialect)
