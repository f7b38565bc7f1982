"""Predictions, the model file, and what a model shows."""

import contextlib
import io
import json
import pickle
from decimal import Decimal
from pathlib import Path

import dask
import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from conftest import make_rows
from hypothesis import given, settings
from hypothesis import strategies as st

import talglm
from talglm.formats import model_file as file

FIXTURES = Path(__file__).parents[1] / "fixtures"
ROWS = make_rows(400).assign(amount=lambda rows: rows.amount + rows.site % 3)
FITS = {
    "plain": (
        "count ~ x * g + log(z) + I(2 * x) + C(k, base=2)",
        {"family": "poisson", "exposure": "w", "filter": "z < 2.9", "cluster_by": "site"},
    ),
    "theta": ("spread ~ x + C(x > 0)", {"family": "negative-binomial"}),
    "lasso": ("amount ~ x + g", {"family": "gamma", "weights": "w", "penalty": talglm.ElasticNet(0.01, 1)}),
    "ordinal": ("grade ~ x + g", {"family": "ordinal", "link": "probit"}),
    "multinomial": ("g ~ x + h", {"family": "multinomial"}),
    "mixed": ("amount ~ x + (1 + x | site) + (1 | g:h)", {}),
    "absorbed": ("count ~ x + I(site / 2) | site + g^h", {"family": "poisson", "cluster_by": ["site", "w"]}),
}
MODELS = {name: talglm.fit(formula, ROWS, **options) for name, (formula, options) in FITS.items()}


@pytest.mark.parametrize("name", MODELS)
def test_a_saved_or_pickled_model_is_the_same_model(name, tmp_path):
    model = MODELS[name]
    model.save(tmp_path / "new" / "model.json")
    json.loads((tmp_path / "new" / "model.json").read_text(), parse_constant=pytest.fail)
    for copy in (talglm.load(tmp_path / "new" / "model.json"), pickle.loads(pickle.dumps(model))):  # noqa: S301
        assert (copy.summary(), copy.family) == (model.summary(), model.family)
        for part in ("coef", "cov", "history", "random_cov"):
            assert getattr(copy, part).equals(getattr(model, part)), part
        assert copy.predict(ROWS).equals(model.predict(ROWS))


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("model-*.json")), ids=lambda path: path.stem)
def test_files_of_every_released_format_open_whole(path):
    model, expected = talglm.load(path), json.loads((FIXTURES / "expected.json").read_text())[path.stem]
    np.testing.assert_allclose(model.predict(pd.read_csv(FIXTURES / "rows.csv")[:3]), expected["predictions"])
    np.testing.assert_allclose(model.se, np.array(expected["se"], float))
    assert model.deviance == expected["deviance"]


def test_objects_that_a_release_pickled_open():
    stored = pickle.loads((FIXTURES / "objects-1.pickle").read_bytes())  # noqa: S301
    rows = pd.read_csv(FIXTURES / "rows.csv")
    for name, model in stored["models"].items():
        assert model.predict(rows).equals(talglm.load(FIXTURES / f"model-1-{name}.json").predict(rows))
    assert stored["solvers"][0] == talglm.solvers.NewtonStein(rank=2)
    assert {type(solver).__name__ for solver in stored["solvers"]} <= set(talglm.solvers.__all__)
    assert stored["penalties"][0] == talglm.ElasticNet(0.1, 0.5)
    assert talglm.fit("amount ~ x", rows, penalty=stored["penalties"][1]).converged
    assert stored["families"][0] == talglm.families.Tweedie(1.3)
    assert stored["data"] == talglm.read_parquet("claims/")
    assert stored["test"].pvalue == pytest.approx(stored["models"]["plain"].wald_test("x").pvalue)
    estimator, x = stored["estimator"], rows[["x", "z"]].to_numpy()
    np.testing.assert_allclose(estimator.predict_proba(x), estimator.fit(x, rows.yes).predict_proba(x))


def test_there_is_a_fixture_of_the_current_format():
    assert list(FIXTURES.glob(f"model-{file.FORMAT}-*.json"))


@pytest.mark.parametrize(
    ("spoil", "says"),
    [
        (lambda text: text[: len(text) // 2], "damaged"),
        (lambda text: "[" * 100_000, "not a talglm model"),
        (lambda text: text.replace(f'"format": {file.FORMAT}', '"format": 99'), "newer talglm"),
        (lambda text: text.replace('["log(z)"]', "[\"__import__('os')\"]"), "Unknown function"),
        (lambda text: text.replace('["a", "b", "c", "d"]', '["a", "c", "b", "d"]'), "coefficients"),
    ],
)
def test_a_bad_file_says_so(spoil, says, tmp_path):
    (tmp_path / "model.json").write_text(spoil(file.dumps(MODELS["plain"]._record)))
    with pytest.raises(talglm.DataError, match=says):
        talglm.load(tmp_path / "model.json")


def test_the_size_of_a_file_is_checked_before_it_is_read(tmp_path, monkeypatch):
    MODELS["plain"].save(tmp_path / "model.json")
    monkeypatch.setattr("talglm.limits.MODEL_FILE_BYTES", 100)
    with pytest.raises(talglm.DataError, match="limit"):
        talglm.load(tmp_path / "model.json")


def places(value):
    keys = value if isinstance(value, dict) else range(min(len(value), 2)) if isinstance(value, list) else ()
    for key in keys:
        yield value, key
        yield from places(value[key])


JUNK = [
    None,
    True,
    -1,
    0,
    1e308,
    10**400,
    "",
    "x",
    "g",
    "\x1b",
    [],
    [[]],
    ["x"],
    [1, "a"],
    {},
    {"a": 1},
    "delete",
]


@settings(max_examples=600)
@given(st.sampled_from(sorted(MODELS)), st.randoms(use_true_random=True))
def test_any_mutation_of_a_file_gives_a_model_or_a_talglm_error(name, random):
    document = json.loads(file.dumps(MODELS[name]._record))
    holder, key = random.choice(list(places(document)))
    holder[key] = random.choice(JUNK)
    if holder[key] == "delete":
        del holder[key]
    with contextlib.suppress(talglm.TalglmError, talglm.DataWarning), np.errstate(all="ignore"):
        model = talglm.Model(file.loads(json.dumps(document), "a file"))
        assert model.summary()
        assert len(model.predict(ROWS[:5])) == 5


def test_a_model_is_immutable():
    model = MODELS["theta"]
    coef = model.coef
    coef.iloc[0] = 99
    assert model.coef.iloc[0] != 99
    with pytest.raises(AttributeError):
        model.deviance = 0


@pytest.mark.parametrize("name", MODELS)
def test_predictions_are_lazy_and_in_order(name, tmp_path):
    model = MODELS[name]
    rows = ROWS.assign(x=ROWS.x.mask(ROWS.index == 7)).drop(columns=FITS[name][0].split()[0])
    rows.to_parquet(tmp_path / "rows.parquet", row_group_size=90)
    expected = model.predict(rows)
    assert np.flatnonzero(np.isnan(expected).to_numpy().reshape(len(rows), -1).all(axis=1)).tolist() == [7]
    for data in (talglm.read_parquet(tmp_path, chunk_bytes=1), dd.from_pandas(rows, npartitions=3)):
        with dask.config.set(scheduler=lambda *graph, **more: pytest.fail("computed too soon")):
            lazy = model.predict(data)
        np.testing.assert_allclose(lazy.compute(), expected)
        assert lazy.compute().index.equals(expected.index)


def test_unseen_levels_and_columns_of_the_wrong_kind():
    model, new = MODELS["plain"], ROWS[:2].assign(g=["a", "new"])
    with pytest.raises(talglm.DataError, match="g has the level 'new'"):
        model.predict(new)
    assert model.predict(new, unseen="nan").isna().tolist() == [False, True]
    assert model.predict(new, unseen="base").equals(model.predict(new.assign(g="a")))
    with pytest.raises(talglm.DataError, match="needs numbers"):
        model.predict(ROWS.assign(x="1.5"))
    assert model.predict(ROWS[:1].assign(g=None)).isna().all()
    assert model.predict(ROWS[:1].assign(w=0)).item() == 0


HOSTILE = ["<script>alert(1)</script>", "\x1b[2J\u202e\nred", "$\\frac$ [bold]", "long " * 40]


def test_names_from_the_data_stay_text():
    model = talglm.fit(
        "count ~ g",
        ROWS.assign(g=ROWS.g.map(dict(zip("abcd", ["\0", *HOSTILE[:3]], strict=True)))),
        family="poisson",
    )
    assert model.summary().replace("\n", "").isprintable()
    assert "<script" not in model._repr_html_() + model.summary()._repr_html_()
    assert "&lt;script" in model._repr_html_()
    with pytest.raises(talglm.DataError) as error:
        model.predict(ROWS.assign(g="\x1b[0m\n"))
    assert str(error.value).isprintable()
    model.plot_coefficients().figure.savefig(io.BytesIO())
    plt.close("all")


@pytest.mark.parametrize("name", MODELS)
def test_summaries_fit_eighty_columns_and_pictures_draw(name):
    model = MODELS[name]
    assert max(map(len, model.summary().splitlines())) <= 80
    for axes in (model.plot_coefficients(), model.plot_convergence(), model.plot_calibration(ROWS, bins=5)):
        assert axes.lines
        axes.figure.savefig(io.BytesIO())
    plt.close("all")


def test_calibration_shows_the_means_of_bins_of_equal_weight():
    model = talglm.fit("yes ~ x + z", ROWS, family="binomial")
    predicted = model.predict(ROWS)
    expected = (
        pd.DataFrame({"p": predicted, "y": ROWS.yes}).groupby(pd.qcut(predicted, 4), observed=True).mean()
    )
    np.testing.assert_allclose(
        model.plot_calibration(ROWS, bins=4).lines[-1].get_xydata(), expected, atol=0.01
    )
    plt.close("all")


def test_a_stored_model_compares_as_it_did_when_it_was_fitted(tmp_path):
    """Fitted by the first release, to which 0.7 as a decimal, and 0.3 as a float32, were a little more."""
    rows = pd.DataFrame({"dose": np.float32([0.2, 0.3]), "price": [Decimal("0.60"), Decimal("0.70")]})
    talglm.load(FIXTURES / "readings" / "model-1-boundary.json").save(tmp_path / "again.json")
    np.testing.assert_allclose(talglm.load(tmp_path / "again.json").predict(rows), [3, 0], atol=1e-9)
