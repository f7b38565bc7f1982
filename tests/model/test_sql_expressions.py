"""The expression language in real databases, against the evaluator, on awkward values."""

import functools
import itertools
import uuid
from datetime import date
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import sqlglot
from databases import DIALECTS, database
from numpy.testing import assert_allclose
from scipy import special

from talglm.data.column_types import type_name, type_named
from talglm.families.links import LINKS
from talglm.formula.expressions.evaluator import evaluate
from talglm.formula.expressions.expression import Expression
from talglm.formula.expressions.signatures import BASES, DATE_PARTS, SIGNATURES
from talglm.formula.expressions.values import as_numbers, without_nan
from talglm.model.sql.arithmetic import Arithmetic
from talglm.model.sql.choices import Lookups
from talglm.model.sql.dialects import DIALECTS as ALL_DIALECTS
from talglm.model.sql.means import inverse_link
from talglm.model.sql.translation import Translator
from talglm.model.sql.writing import write

XS = [None, np.nan, 0, 1e-200, 1e-9, 0.1, 0.15, 0.3, 0.5, 1, 1.5, 2.5, 2.675, 8, 1000, 2**29, 1e25]
ZS = [None, 0, 0.1, 0.5, 1, 3, 800]
LONG = 2**53 + 1
TIMES = [
    None, "2023-12-31 23:59:59.999999", "2024-01-01", "2024-01-01 07:59", "2024-03-31 00:59:59",
    "2024-03-31 01:00", "2024-10-27 00:30", "2024-10-27 01:30", "1969-12-31 23:59:59.5", "2024-02-29 18:30",
]  # fmt: skip


def awkward_rows():
    xs = [*XS, *(-x for x in XS[3:])]
    x, z = zip(*itertools.product(xs, [*ZS, *(-z for z in ZS[2:])]), strict=True)

    def cycled(values, kind=None):
        return pa.array(list(itertools.islice(itertools.cycle(values), len(x))), kind)

    instants = cycled([text and pd.Timestamp(text) for text in TIMES], pa.timestamp("us"))
    columns = {
        "x": pa.array(x, pa.float64()),
        "z": pa.array(z, pa.float64()),
        "k": cycled([None, 0, 1, 2, 7, -1, -7, -6, 2**31 - 1, -(2**31), 100], pa.int32()),
        "id": cycled([LONG, LONG - 1, -LONG, 2**63 - 1, -(2**63), None, 5]),
        "f": cycled([0.3, -0.3, 0.1, 2.0, None], pa.float32()),
        "d": cycled([Decimal("0.35"), Decimal("-2.50"), None], pa.decimal128(9, 2)),
        "b": cycled([True, False, None, True, False]),
        "g": cycled(["a", "B", "é", "", None, "it's", "a "]),
        "u": cycled([uuid.UUID(int=10).bytes, uuid.UUID(int=11).bytes], pa.binary(16)).cast(pa.uuid()),
        "day": cycled(
            [date(2024, 1, 1), date(1960, 2, 29), None, date(2024, 3, 31), *[date(9999, 12, 31)] * 3]
        ),
        "clock": instants,
        "t": instants.cast(pa.timestamp("us", "Europe/Paris")),
        "east": instants.cast(pa.timestamp("us", "+05:30")),
    }
    return pa.record_batch(columns)


ROWS = awkward_rows()
AS_EVALUATED = pa.record_batch(
    [*map(without_nan, ROWS.columns)], ROWS.schema.names
)  # as the encoder gives them
OF_ONE = (
    "log log1p log2 log10 exp expm1 sqrt square abs sign floor ceiling trunc sin cos tanh as.numeric round"
)
EXPRESSIONS = [
    *(f"{name}(x)" for name in OF_ONE.split()),
    *(f"{name}(z / x)" for name in OF_ONE.split() if name not in ("sin", "cos")),
    *(f"{part}({time})" for part in (*DATE_PARTS, "days") for time in ("day", "clock", "t", "east")),
    *(f"x {operator} z" for operator in ("+", "-", "*", "/", "**", "<", "<=", "==", "!=")),
    *(f"{name} {operator} 3" for name in ("k", "id", "z", "f", "d") for operator in ("/", "//", "%", "**")),
    *(f"clip(x, -1e9, 1e9) {operator} z" for operator in ("//", "%")),
    "z % 0.1", "z // 0.1", "z % -3", "k // -2", "k % 0", "z / 0", "k * k * k", "-k", "- -x", "+b", "b + b",
    "k / (k - 1)", "x - (z - 1)", "x / (z * 2)", "2 ** -z", "x ** 2", "x ** -1", "x ** 0.5", "power(z, 0)",
    "tan(z)", "log(x, 3)", "floor(log(x, 10))", "floor(log2(x))", "round(x, 1)", "round(x, 2)",
    "round(x, -2)", "pmax(log(x), -5)", "pmin(x, z, 1)", "clip(1 / x, None, 10)", "exp(log(x))",
    "1 / (1 + exp(z))", "exp(z) - exp(x)", "exp(z) * x", "exp(-z) * exp(-z) * 1e-30", "log(x) / log(z)",
    "log(x) + 1 / z", "log(1 + exp(z / 2))", "x / z > 1", "is.na(x)", "is.na(x / z)", "is.na(log(x))",
    "is.na(g)", "is.na(t)", "fillna(x, -1)", "fillna(x / z, 7)", "fillna(k, 0.5)", "fillna(b, FALSE)",
    "fillna(g, 'a') == 'a'", "fillna(id, 0) % 10", "ifelse(x > 0, log(x), 0)", "ifelse(b, k, NA)",
    "ifelse(k, 1, 0) / 2", "ifelse(b, 'a', g) == 'a'", "days(ifelse(b, clock, NA))", "b and x > 0",
    "b or x > 0", "not b", "not k", "not (b and k) or z", "(x > 0) == (z > 0)", "0 < x <= z", "1 > x",
    "x == 0.3", "x < np.inf", "k < 2.5", "k == 2.0", "b == 1", "b == TRUE", "k < id", "k < z",
    f"id == {LONG}", f"id > {2**70}", "f == 0.3", "f > z", "abs(f) <= 0.3", "pmin(f, 0.1)",
    "fillna(f, 0.3) == 0.3", "d == 0.35", "d < z", "x > 1 + 1 / 2", "x in [0.3, 1]", "k not in [1, 2.5, 7]",
    "k in []", "f in [0.3]", "g in ['a', \"it's\"]", "g < 'a'", "'B' < g", "g == ''",
    f"u == '{uuid.UUID(int=10).hex.upper()}'", "t >= '2024-01-01 01:00'", "t < '2024-03-31T01:00Z'",
    "clock > '2023-12-31 23:59:59.999998'", "day > '2024-01-01 08:00'", "day in ['2024-01-01']",
    "day <= clock", "day < t", "t == east", "cut(x, c(0, 0.3, 1, Inf), labels=FALSE)",
    "cut(x / z, c(-Inf, 0, 1, Inf), labels=FALSE, right=FALSE, include.lowest=TRUE)",
    "cut(f, c(0.1, 0.3, 2), labels=c(5, 7), include.lowest=TRUE)", "cut(x, seq(-2, 9, 0.05), labels=FALSE)",
    "cut(x, c(0, 1, 8)) == '(1,8]'", "factor(k, c(7, 1), c('p', 'q')) == 'p'",
    "factor(g, c('B', 'a'), c(2, 3))", "I(x)", "scale(x)", "center(z)", "lump(g, 5) == 'other'",
    "lump(k, 5) == '7'", "lump(x, 5) == '0.3'",
]  # fmt: skip
LEARNT = {
    "scale(x)": {"center": [-2.0], "scale": [3.0]},
    "center(z)": {"center": [2.0], "scale": [1.0]},
    "lump(g, 5)": {"levels": ["a", "é"]},
    "lump(k, 5)": {"levels": [1, 7]},
    "lump(x, 5)": {"levels": [0.1 + 0.2, -0.1, 1.0]},
}


@functools.cache
def translator_for(name):
    dialect = ALL_DIALECTS[name]
    types = {field.name: type_named(type_name(field.type)) for field in ROWS.schema}
    return Translator(types, (), Arithmetic(dialect), Lookups(dialect, None))


@functools.cache
def parsed(text):
    return Expression.of(text, ROWS.schema.names).with_learnt(LEARNT)


@pytest.fixture(scope="module", params=DIALECTS)
def dialect(request):
    database(request.param).load(pa.table(ROWS))
    return request.param


def computed(dialect, value):
    text = write(value, ALL_DIALECTS[dialect])
    found = [row[0] for row in database(dialect).run(f"SELECT {text} FROM scored ORDER BY row_number")]
    assert all(each is None or (type(each) is float and each == each) for each in found)
    return np.array(found, float)


def assert_same(dialect, text, rtol=1e-13):
    expression = parsed(text)
    expected = as_numbers(evaluate(expression, AS_EVALUATED))
    found = computed(dialect, translator_for(dialect).number(expression))
    is_far = np.abs(expected) > 1e300  # a strict dialect stops a little short of the largest double
    found[is_far & np.isinf(found)] = expected[is_far & np.isinf(found)]
    wrong = np.flatnonzero(~np.isclose(found, expected, rtol=rtol, atol=1e-300, equal_nan=True))[:2]
    rows = ROWS.select(expression.columns).take(wrong).to_pylist()
    assert not len(wrong), f"{found[wrong]}, and not {expected[wrong]}, in {rows}"


def test_expressions_equal_the_evaluators(dialect):
    faults = []
    for text in EXPRESSIONS:
        try:
            assert_same(dialect, text)
        except (AssertionError, database(dialect).error) as error:
            faults.append(f"{text}: {str(error)[:300]}")
    assert not faults, "\n".join(faults)


def test_every_function_is_tried_here_or_is_a_basis_or_is_refused():
    tried = {call.name for text in EXPRESSIONS for _, call in parsed(text).calls}
    assert SIGNATURES.keys() - tried - BASES == {"cbind", "hash"}


def test_nested_functions_give_text_in_proportion_that_every_parser_takes(dialect):
    sizes = []
    for depth in (4, 8):
        text = "z"
        for _ in range(depth):
            text = f"pmax(round({text} * 1.25, 1), x % 3)"
        sizes.append(len(write(translator_for(dialect).number(parsed(text)), ALL_DIALECTS[dialect])))
    assert sizes[1] < 2.5 * sizes[0]
    assert_same(dialect, "sqrt(1 + " * 24 + "z" + ")" * 24)


def test_a_sum_has_more_terms_than_a_parser_has_levels(dialect):
    translator = translator_for(dialect)
    total = translator.arithmetic.total([translator.number(parsed("b"))] * 1100)
    assert_allclose(computed(dialect, total), 1100 * as_numbers(ROWS["b"]))


@pytest.mark.parametrize("link", LINKS)
def test_an_inverse_link_keeps_its_digits_in_the_tails(dialect, link):
    eta = "ifelse(b, z * 12 + k % 7, fillna(x, log(z)))"
    translator = translator_for(dialect)
    found = computed(dialect, inverse_link(link, translator.number(parsed(eta)), translator.arithmetic))
    with np.errstate(all="ignore"):
        at = as_numbers(evaluate(parsed(eta), AS_EVALUATED))
        expected = {"log": np.exp, "probit": special.ndtr}.get(link, LINKS[link].mean)(at)
    is_defined = ~(np.isinf(at) & (link == "inverse-squared"))  # only an exposure of zero makes eta infinite
    assert_allclose(found[is_defined], expected[is_defined], rtol=1e-12, atol=1e-300)


@pytest.mark.parametrize("name", ["spark", "snowflake", "bigquery"])
def test_what_is_not_run_here_is_sql_of_its_dialect(name):
    translator = translator_for(name)
    for text in EXPRESSIONS[::7]:
        sqlglot.parse_one(write(translator.number(parsed(text)), ALL_DIALECTS[name]), read=name)
