import contextlib
import pickle
import warnings

import numpy as np
import pandas as pd
import patsy
import pytest
from conftest import make_rows
from hypothesis import given, settings
from hypothesis import strategies as st

import talglm
from talglm.formula.expressions.signatures import SIGNATURES


def design(formula, data):
    x, _, names = talglm.design_arrays(formula, data)
    return pd.DataFrame(x.compute(), columns=names)


@pytest.mark.parametrize(
    "terms",
    [
        "x + g",
        "0 + g + h",
        "g - 1 + x",
        "g * h",
        "g:h",
        "0 + g:h",
        "x:g",
        "x * g",
        "g / x",
        "(x + z + g) ** 2",
        "C(k) * h * x",
        "g + g:h:C(k)",
        "np.log(z) + I(x ** 2)",
        "x * z - x:z",
        "h:x:g",
    ],
)
def test_columns_and_names_match_statsmodels(terms, rows):
    expected = patsy.dmatrix(terms, rows, return_type="dataframe").drop(columns="Intercept", errors="ignore")
    pd.testing.assert_frame_equal(design(f"count ~ {terms}", rows), expected, check_like=True)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("I(x^2 + 1)", lambda r: r.x**2 + 1),
        ("I(-x ** 2)", lambda r: -(r.x**2)),
        ("I(x > 0 & z < 2 | !(k == 1))", lambda r: (r.x > 0) & (r.z < 2) | (r.k != 1)),
        ("I(0 < x <= 1 and not g == 'a')", lambda r: r.x.between(0, 1) & (r.g != "a")),
        ("I(g in ['a', \"c\"])", lambda r: r.g.isin(["a", "c"])),
        ("I(k not in (1, 2.0))", lambda r: r.k == 3),
        ("I(k / 2 + k // 2 + k % 2)", lambda r: r.k / 2 + r.k // 2 + r.k % 2),
        ("I(k ** -1)", lambda r: 1 / r.k),
        ("clip(x, -1, None)", lambda r: r.x.clip(-1)),
        ("I(log1p(abs(x)) + np.sqrt(exp(z)))", lambda r: np.log1p(r.x.abs()) + np.exp(r.z / 2)),
        ("I((x > 0) * z)", lambda r: (r.x > 0) * r.z),
    ],
)
def test_expressions(text, expected, rows):
    np.testing.assert_allclose(design(f"count ~ {text}", rows).iloc[:, 0], expected(rows).astype(float))


def test_odd_column_names(rows, tmp_path):
    odd = rows.rename(
        columns={"x": "a b", "z": "veh.value", "g": "class", "w": "µ`s", "k": "and", "count": "n (total)"}
    )
    model = talglm.fit("`n (total)` ~ `a b` + log(veh.value) + class + `and`", odd, weights="µ`s")
    assert list(model.coef.index[[1, 2, 3, -1]]) == ["a b", "log(veh.value)", "class[T.b]", "and"]
    model.save(tmp_path / "model.json")
    pd.testing.assert_series_equal(talglm.load(tmp_path / "model.json").predict(odd), model.predict(odd))


def test_dot_leaves_out_columns_that_have_another_use(rows):
    model = talglm.fit(
        "log(amount) ~ . - z", rows[["x", "z", "w", "k", "amount"]], weights="w", filter="k > 1"
    )
    assert list(model.coef.index) == ["Intercept", "x", "k"]


def test_order_of_levels(rows):
    declared = rows.assign(
        g=pd.Categorical(rows.g, ["unused", "d", "b", "a", "c"]), k=rows.k * 5.0, h=rows.h == "u"
    )
    assert list(design("count ~ g + C(k) + h", declared)) == [
        "g[T.b]",
        "g[T.a]",
        "g[T.c]",
        "C(k)[T.10]",
        "C(k)[T.15]",
        "h",
    ]
    assert list(design('count ~ C(g, base="c")', rows)) == [f"C(g, base='c')[T.{level}]" for level in "abd"]


@pytest.mark.parametrize(
    ("formula", "says"),
    [
        ("count ~ x +", "missing or out of place"),
        ("count x", "missing or out of place"),
        ("x + z", "no response"),
        ("count ~ lg(x)", "Did you mean 'log'"),
        ("count ~ log(offset(z))", "term of its own"),
        ("count ~ log(g)", "g is text"),
        ("count ~ I(g > 1)", "compares text with a number"),
        ("count ~ I(k = 1)", "write =="),
        ("count ~ I(x.__class__())", "Unknown function"),
        ("count ~ I([i for i in x])", "Cannot read"),
        ("count ~ I(x[0])", "not part of"),
        ("count ~ {x + 1}", "inside I"),
        ("count ~ 2:x", "out of place"),
        ("count ~ x:(z | g)", "own brackets"),
        ("count ~ count + x", "both the response"),
        ("count ~ 0", "no coefficients"),
        ("count ~ C(g, base='e')", "base level 'e'"),
        ("count ~ " + "(" * 500 + "x" + ")" * 500, "nested"),
        ("count ~ I(" + "+".join("x" * 900) + ")", "deep"),
        ("count ~ " + "x + " * 200_000 + "x", "characters"),
        ("count ~ (" + "+".join(f"v{i}" for i in range(40)) + ") ** 9", "expands"),
        ("count ~ " + "*".join(f"v{i}" for i in range(40)), "expands"),
    ],
    ids=lambda value: value[:30],
)
def test_bad_formulas_say_why(formula, says, rows):
    with pytest.raises(talglm.SpecError, match=says):
        talglm.fit(formula, rows)


WORDS = "x z g k yes C I log clip days in not and None base 'a' `x` é 0 1 2 99 0.5 1e999 (1|g) NA Inf"
SYMBOLS = ". ~ + - * / : ** ^ | || ( ) ( ) [ ] , == < = ` ' %in% %% \\ \0"
PIECES = WORDS.split() + SYMBOLS.split()
TEXTS = st.one_of(st.text(max_size=20), st.lists(st.sampled_from(PIECES), max_size=9).map(" ".join))
FEW = make_rows(60)[["x", "z", "g", "k", "yes"]]


@settings(max_examples=700)
@given(
    TEXTS,
    st.sampled_from(
        ["{}", "yes ~ {}", "yes ~ I({})", "yes ~ C({})", "yes ~ x + ({} | g)", "{} ~ x", "filter", "weights"]
    ),
)
def test_any_text_gives_a_model_or_a_talglm_error(text, place):
    formula, options = (place.format(text), {}) if "{}" in place else ("yes ~ x", {place: text})
    with (
        contextlib.suppress(talglm.TalglmError),
        warnings.catch_warnings(action="ignore", category=UserWarning),
    ):
        assert talglm.fit(formula, FEW, **options).n_obs > 0


ATOMS = st.sampled_from(
    [
        "x",
        "z",
        "g",
        "k",
        "yes",
        "0",
        "1",
        "2",
        "3",
        "-1",
        "0.5",
        "1e999",
        "1e300",
        "'a'",
        "TRUE",
        "FALSE",
        "NA",
        "NULL",
        "Inf",
        "c()",
        "c(1,2)",
        "c(2,1)",
        "c(-Inf,0,Inf)",
        "c('a','b')",
        "c(1,'a')",
        "1:3",
        "seq(0,1,0.5)",
        "x>0",
        "Sum",
        "Treatment(1)",
        "contr.poly",
        "Q('x')",
    ]
)
NAMES = sorted({*SIGNATURES, "C", "relevel", "as.factor", "offset"})
KEYWORDS = sorted({"by", "ref", "base", *(key for each in SIGNATURES.values() for key in each.options)})


def calls(arguments):
    """Mostly with the function's own keywords, so that many get past the parser."""

    def of(name):
        own = [*SIGNATURES[name].options] if name in SIGNATURES else []
        keywords = st.sampled_from(own * 20 + KEYWORDS)
        named = st.lists(st.tuples(keywords, ATOMS).map("=".join), max_size=2 * bool(own))
        first = st.one_of(st.sampled_from("xzgk"), arguments)
        return st.tuples(first, st.lists(arguments, max_size=2), named).map(
            lambda parts: f"{name}({', '.join([parts[0], *parts[1], *parts[2]])})"
        )

    return st.sampled_from(NAMES + ["cut", "bs", "ns", "s", "ifelse", "C"] * 5).flatmap(of)


@settings(max_examples=900)
@given(
    calls(st.one_of(ATOMS, ATOMS, calls(ATOMS))),
    st.sampled_from(["yes ~ {}", "yes ~ {}", "yes ~ {} * g", "yes ~ (1 | {})", "{} ~ x", "filter", "offset"]),
)
def test_any_call_gives_a_model_that_can_be_stored_or_a_talglm_error(text, place):
    formula, options = (place.format(text), {}) if "{}" in place else ("yes ~ x", {place: text})
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        try:
            model = talglm.fit(formula, FEW, **options)
            predictions = model.predict(FEW, unseen="nan")
        except talglm.TalglmError:
            return
        again = pickle.loads(pickle.dumps(model))  # noqa: S301
        pd.testing.assert_series_equal(again.predict(FEW, unseen="nan"), predictions)
        assert again.summary() == model.summary()


@pytest.mark.parametrize(
    ("written", "terms"),
    [  # as R's terms() gives them
        ("(1 + x) * z", ["x", "z", "x:z"]),
        ("z * (1 + x)", ["z", "x", "z:x"]),
        ("(1 + x) * (1 + z)", ["x", "z", "x:z"]),
        ("(1 + x + z) ^ 2", ["x", "z", "x:z"]),
        ("x / (1 + z)", ["x", "x:z"]),
        ("(1 + x) * z - z", ["x", "x:z"]),
    ],
)
def test_a_one_inside_a_product_adds_no_term(written, terms, rows):
    assert list(talglm.fit(f"amount ~ {written}", rows).coef.index) == ["Intercept", *terms]


def test_a_level_that_is_not_a_number_is_refused():
    with pytest.raises(talglm.DataError, match=r"C\(log10\(x\)\) is not a number in some rows"):
        talglm.fit("yes ~ C(log10(x))", FEW)
