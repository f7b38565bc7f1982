"""Predictions for a dict or a list of dicts. Their frame is the reference: in values, errors and warnings."""

import json
import math
import pickle
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from conftest import make_rows
from numpy.testing import assert_allclose

import talglm
from talglm.formula.expressions.evaluator import evaluate
from talglm.formula.expressions.expression import Expression
from talglm.formula.expressions.one_row import UnusualError, reader_of
from talglm.formula.expressions.signatures import BASES, SIGNATURES
from talglm.model.predict import prediction

RANDOM = np.random.default_rng(3)
ROWS = make_rows(600)[["x", "z", "w", "count", "amount"]].assign(
    g=RANDOM.choice(["a", "b:c", "d\\"], 600),
    k=RANDOM.integers(0, 12, 600),
    flag=RANDOM.random(600) < 0.4,
    t=pd.Timestamp("2024-03-29", tz="Europe/Paris") + pd.to_timedelta(RANDOM.integers(0, 96, 600), unit="h"),
    day=pd.Timestamp("2024-01-01") + pd.to_timedelta(RANDOM.integers(0, 4, 600), unit="D"),
    grade=RANDOM.integers(0, 3, 600),
)
MODELS = {
    "bands": ("count ~ cut(z, c(0, 1, 3), right=FALSE) * g + lump(k, 50) + offset(log(w))", "poisson"),
    "curves": ("amount ~ bs(x, df=4):flag + poly(z, 2) + te(x, z, k=3) + fillna(w, 1)", "gamma"),
    "times": ("flag ~ C(hour(t) // 6) + days(t) + C(day) + I(day > '2024-01-02') : x", "binomial"),
    "random": ("amount ~ x + (1 + z | k) + (1 | g:day)", "gaussian"),
    "absorbed": ("count ~ x + C(flag, Sum) | k^g", "poisson"),
    "empty cell": ("amount ~ g * I(g == 'a' and flag) + x + I(2 * x)", "gaussian"),
    "ordinal": ("grade ~ x + C(g, Diff)", "ordinal"),
    "multinomial": ("g ~ ns(x, df=2) + flag", "multinomial"),
}
ODD_VALUES = [None, math.nan, math.inf, "new", -1, 99.5, True, 2**70, np.float32(0.3), Decimal("1.5"), pd.NA]


@pytest.fixture(scope="module", params=MODELS)
def model(request):
    formula, family = MODELS[request.param]
    with warnings.catch_warnings(action="ignore"):
        return talglm.fit(formula, ROWS, family=family)


@pytest.fixture
def without_frames(monkeypatch):
    monkeypatch.delattr(prediction, "predict")


def outcome(predict):
    """Return the values or the kind of error, and the warnings."""
    with warnings.catch_warnings(record=True, action="always") as said:
        try:
            found = predict()
        except talglm.TalglmError as error:
            return type(error), []
    values = list(found.values()) if isinstance(found, dict) else found
    return np.ravel(values), [str(warning.message) for warning in said]


def test_json_records_equal_their_frame_and_need_none(model, request):
    rows = ROWS.head(40)
    expected = model.predict(rows)
    records = json.loads(rows.to_json(orient="records", date_format="iso", double_precision=15))
    assert_allclose(model.predict(records * 6), pd.concat([expected] * 6), rtol=1e-10)
    request.getfixturevalue("without_frames")
    found = model.predict(records)
    assert type(found) is type(expected)
    assert_allclose(found, expected, rtol=1e-10)
    one = model.predict(rows.iloc[0].to_dict())
    assert one == pytest.approx(expected.iloc[0] if expected.ndim == 1 else expected.iloc[0].to_dict())


def test_an_odd_value_does_what_it_does_in_a_frame(model):
    random = np.random.default_rng(0)
    for record in ROWS.head(40).to_dict("records"):
        used = [name for name in record if name in model._record.encoding.spec.for_prediction().columns]
        record[str(random.choice(used))] = ODD_VALUES[random.integers(len(ODD_VALUES))]
        options = {
            "unseen": random.choice(["raise", "nan", "base"]),
            "kind": random.choice(["link", "response"]),
        }
        frame = pd.DataFrame([record])
        expected, expected_warnings = outcome(lambda: model.predict(frame, **options))  # noqa: B023
        found, found_warnings = outcome(lambda: model.predict(record, **options))  # noqa: B023
        assert found_warnings == expected_warnings, record
        if isinstance(expected, type):
            assert found is expected, record
        else:
            assert_allclose(found, expected, rtol=1e-9, err_msg=str(record))


EXPRESSIONS = [
    *(f"{name}(x)" for name in ("I", "log1p", "log2", "log10", "exp", "expm1", "sqrt", "square", "abs")),
    *(f"{name}(x)" for name in ("sign", "floor", "ceiling", "trunc", "sin", "cos", "tan", "tanh", "is.na")),
    *(f"{name}(t)" for name in ("days", "year", "quarter", "month", "day", "weekday", "hour", "minute")),
    *("as.numeric(x > 0)", "log(x)", "log(x, 10)", "round(x, 1)", "power(x, k)", "clip(x, None, k)"),
    *("pmin(x, k, 2)", "pmax(x, k)", "ifelse(x > 0, log(x), k)", "fillna(x, k)", "hash(g, k)", "-x + k - 1"),
    *(
        "x * k / 3",
        "k % 3",
        "x % -2",
        "k // 3",
        "x // 0.3",
        "1 / (1 / x)",
        "log(x) > 0",
        "not x",
        "0 < x <= k",
    ),
    *("x > 0 or k > 0", "x > 0 and k > 0", "g in ['a', 'é']", "k not in [1, 2.0]", "g < 'b'", "k == 2.5"),
    *("t >= '2024-03-31 02:30'", "t == '2024-03-31'", "t < '2024-03-31T01:00Z'", "ifelse(k > 1, g, None)"),
    *("cut(x, c(-Inf, 0, 0.25, 2))", "cut(k, c(0, 2, 7), right=FALSE, include.lowest=TRUE, labels=FALSE)"),
    *("factor(k, levels=c(1, 2), labels=c('one', 'two'))", "factor(g, levels=c('a', 'é'))"),
]
VALUES = {
    "x": [None, 0.0, 0.25, -0.15, 2, 1000.0, -7, True, 1e200],
    "k": [None, 0, 1, 2, -7, 7, 2.0, 2**60 + 1],
    "g": [None, "a", "b", "é", ""],
    "t": [
        None,
        date(2024, 3, 31),
        datetime(1969, 12, 31, 23, 59, 59, 5),
        datetime(2024, 3, 31, 1, 30, tzinfo=UTC),
        datetime(2050, 7, 1, 0, 30, tzinfo=timezone(timedelta(hours=5))),
    ],
}


def test_the_expressions_below_cover_the_language():
    used = {call.name for text in EXPRESSIONS for _, call in Expression.of(text).calls}
    assert set(SIGNATURES) - used == BASES | {"cbind", "scale", "center", "lump"}  # the models have those


@pytest.mark.parametrize("text", EXPRESSIONS)
def test_an_expression_on_one_row_is_what_arrow_gives(text):
    expression = Expression.of(text)
    expression = expression.with_learnt({name: {"zone": ["Europe/Paris"]} for name in expression.learners})
    read = reader_of(expression)
    types = {"x": pa.float64(), "k": pa.int64(), "g": pa.string(), "t": pa.timestamp("us")}
    n_compared = 0
    for values in pd.MultiIndex.from_product([range(len(VALUES[name])) for name in expression.columns]):
        row = {name: VALUES[name][place] for name, place in zip(expression.columns, values, strict=True)}
        columns = {name: pa.array([v], types[name] if v is None else None) for name, v in row.items()}
        expected, _ = outcome(lambda: [evaluate(expression, pa.record_batch(columns))[0].as_py()])  # noqa: B023
        try:
            with np.errstate(all="ignore"):
                found, _ = outcome(lambda: [read(row)])  # noqa: B023
        except UnusualError:
            continue
        if None in row.values() and isinstance(expected, type):  # it is about a type, and None has none
            continue
        n_compared += 1
        assert found is expected or found[0] == expected[0], row
    assert n_compared >= 3


def test_the_options_of_a_frame_serve_a_record():
    model = talglm.fit("count ~ x + (1 | g)", ROWS, family="poisson", exposure="w")
    record = {"x": 0.5, "g": "a", "w": 2.0, "id": 2**60 + 1}
    rate = model.predict(record) / 2
    assert [model.predict(record, exposure=e) for e in (0, 1, 3)] == pytest.approx([0, rate, 3 * rate])
    assert model.predict({"x": 0.5, "w": 2}, random_effects=False) == model.predict(record | {"g": "new"})
    assert model.predict(record, keep="id") == {"id": 2**60 + 1, "prediction": pytest.approx(2 * rate)}
    options = {"interval": 0.9, "random_effects": False}
    assert (
        model.predict(record, **options) == model.predict(pd.DataFrame([record]), **options).iloc[0].to_dict()
    )
    assert len(model.predict([])) == len(model.predict([], **options)) == 0
    assert pickle.dumps(model) == pickle.dumps(
        talglm.Model(model._record)
    )  # nothing of the service is stored


def test_a_float32_of_the_fit_keeps_its_level_and_band_however_it_is_spelt():
    rows = ROWS.assign(f=(ROWS.k % 4 / 10 + 0.1).astype("float32"))
    formula = "amount ~ cut(f, c(0, 0.1, 0.3, 1)):x + I(abs(f) > 0.2):z + (1 | f) + offset(3 * f)"
    model, rows = talglm.fit(formula, rows), rows.head(210)
    widened = rows[["f", "x", "z"]].to_dict("records")
    printed = [record | {"f": round(record["f"], 1)} for record in widened]
    for records in (widened, printed):
        assert_allclose(model.predict(records), model.predict(rows), rtol=1e-12)
        assert_allclose(model.predict(records[:20]), model.predict(rows[:20]), rtol=1e-12)


def test_one_instant_has_one_prediction_in_any_zone():
    model = talglm.fit("amount ~ I(t >= '2024-04-01') + hour(t) + days(t)", ROWS)
    expected = model.predict(ROWS.assign(t=pd.Timestamp("2024-04-01 00:30", tz="Europe/Paris")))[0]
    spellings = ["2024-03-31T22:30:00Z", "2024-03-31T17:30:00-05:00", "2024-04-01T00:30:00"]
    records = [{"t": text} for text in spellings]
    assert_allclose(model.predict(records), expected)
    assert_allclose(model.predict(records * 70), expected)


def test_a_model_of_a_frame_of_arrays_reads_a_record_by_its_labels(without_frames):
    model = talglm.fit_arrays(ROWS[["z", "x"]], ROWS.amount)
    assert model.predict({"x": 1.0, "z": 2.0}) == pytest.approx(model.coef @ [1.0, 2.0, 1.0])


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ({"z": 1.0}, {}, "no column 'x' in the record"),
        ({"x": [1.0, 2.0]}, {}, "one record, but its 'x' has several"),
        ({"x": "1.5"}, {}, "needs numbers"),
        ([{"x": 1.0}, 2.0], {}, "Record 1 of the list is a float"),
        ({"x": 1.0}, {"exposure": 1}, "has no exposure"),
        ({"x": 1.0}, {"kind": "mean"}, "kind"),
    ],
)
def test_a_bad_record_is_refused_by_name(data, options, message):
    with pytest.raises(talglm.TalglmError, match=message):
        talglm.fit("amount ~ x", ROWS).predict(data, **options)


def test_threads_that_share_a_new_model_agree_with_one_thread(model):
    records = ROWS.head(32).to_dict("records")
    requests = [*records, *([records * 7] * 4)]
    expected = [pd.DataFrame([model.predict(request)]) for request in records]
    fresh = pickle.loads(pickle.dumps(model))  # noqa: S301
    with ThreadPoolExecutor(8) as threads:
        found = list(threads.map(fresh.predict, requests[::-1]))[::-1]
    assert_allclose(pd.DataFrame(found[:32]), pd.concat(expected), rtol=1e-12)
    for of_list in found[32:]:
        assert_allclose(pd.DataFrame(of_list)[:32], pd.concat(expected), rtol=1e-10)


def test_a_service_imports_neither_dask_nor_numba(tmp_path):
    talglm.fit("count ~ s(x, k=4) + g + (1 | k)", ROWS, family="poisson").save(tmp_path / "model.json")
    code = """if True:
        import sys, pandas, talglm
        model, record = talglm.load(sys.argv[1]), {"x": 0.5, "g": "a", "k": 1}
        for data in (record, [record] * 500, pandas.DataFrame([record])):
            model.predict(data), model.predict(data, interval=0.9, random_effects=False)
        print(*{"dask", "distributed", "llvmlite", "numba"} & set(sys.modules))
    """
    command = [sys.executable, "-c", code, tmp_path / "model.json"]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip() == ""
