"""Residuals, rating tables, actual against expected and marginal effects, against statsmodels and pandas."""

import io
from pathlib import Path

import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import talglm
from talglm.cli import app

ROWS = pd.read_csv(Path(__file__).parents[1] / "fixtures" / "rows.csv").assign(
    flag=lambda rows: rows.z > 2, id=np.arange(400) + 2**60, day=pd.date_range("2024-01-01", periods=400)
)
RATES = talglm.fit("count ~ x + g + h", ROWS, family="poisson", exposure="w")


@pytest.fixture
def files(tmp_path):
    ROWS.to_parquet(tmp_path / "rows", partition_cols=["k"], index=False)
    return tmp_path / "rows"


@pytest.mark.parametrize("kind", ["deviance", "pearson", "response", "working"])
def test_residuals_are_statsmodels(kind):
    model = talglm.fit("amount ~ x + g", ROWS, family="gamma", weights="w", filter="k > 1")
    peer = smf.glm(
        "amount ~ x + g",
        used := ROWS[ROWS.k > 1],
        family=sm.families.Gamma(sm.families.links.Log()),
        var_weights=used.w,
    )
    peer = peer.fit(tol=1e-13)
    expected = used.amount - peer.mu if kind == "response" else getattr(peer, f"resid_{kind}")
    assert_allclose(model.residuals(ROWS, kind), expected.reindex(ROWS.index), atol=1e-6)
    assert model.residuals(ROWS, kind, filter="True").notna().all()


@pytest.mark.parametrize("kind", ["files", "Dask", "pandas", "Polars", "stream"])
def test_kept_columns_stay_with_their_rows(kind, files):
    data = {
        "files": files,
        "Dask": dd.read_parquet(files),
        "pandas": ROWS,
        "Polars": pl.from_pandas(ROWS),
        "stream": pl.from_pandas(ROWS).lazy(),
    }[kind]
    for method, name in ((RATES.predict, "prediction"), (RATES.residuals, "residual")):
        found = method(data, keep=["id", "g", "day"])
        found = (found.compute() if kind in ("files", "Dask") else found).sort_values("id")
        assert (list(found.columns), found.id.tolist(), found.g.tolist()) == (
            ["id", "g", "day", name],
            ROWS.id.tolist(),
            ROWS.g.tolist(),
        )
        assert_allclose(found[name], method(ROWS))


def test_an_id_beside_a_null_keeps_its_digits(tmp_path):
    ROWS.assign(id=ROWS.id.astype("Int64").mask(ROWS.index == 0)).to_parquet(tmp_path / "rows.parquet")
    assert (
        RATES.predict(tmp_path / "rows.parquet", keep="id").compute().id[1:].tolist() == ROWS.id[1:].tolist()
    )


def test_a_rate_needs_no_exposure_column():
    assert_allclose(RATES.predict(ROWS.drop(columns="w"), exposure=1), RATES.predict(ROWS) / ROWS.w)
    arrays = talglm.fit_arrays(ROWS[["x"]].to_numpy(), ROWS["count"], family="poisson", exposure=ROWS.w)
    assert_allclose(arrays.predict([[0.0]], exposure=2), 2 * np.exp(arrays.coef["Intercept"]))
    with pytest.raises(talglm.SpecError, match="write offset=0"):
        talglm.fit("count ~ x + offset(log(w))", ROWS, family="poisson").predict(ROWS, exposure=1)


@pytest.mark.parametrize(
    "terms",
    [
        "C(g, base='c') * h",
        "0 + g + g:h",
        "C(g, Sum) + x:h",
        "h + s(z, by=h) + x",
        "poly(z, 2) * g",
        "x:flag + ns(z, 3)",
    ],
)
def test_the_rating_tables_rows_multiply_to_the_prediction(terms):
    model = talglm.fit(f"count ~ {terms}", ROWS, family="poisson")
    table, z = model.effects(exponentiate=True), np.linspace(ROWS.z.min(), ROWS.z.max(), 50)[17]
    for g, h in ("au", "cv", "dv"):
        parts = {g, h, "False", f"{z:.6g}", ""}
        names = [
            f"{each:.15g}" if isinstance(each, float) else each.removesuffix("per unit").strip()
            for each in table.level
        ]
        own = table[[set(name.split(":")) <= parts for name in names]]
        assert own.term.tolist() == table.term.unique().tolist()
        row = pd.DataFrame({"g": [g], "h": h, "x": 1.0, "z": z, "flag": False})
        assert own.estimate.prod() == pytest.approx(model.predict(row).item())


def test_the_rating_table_has_the_base_first_and_the_models_intervals():
    model = talglm.fit("amount ~ x + I(2 * x) + C(g, base='c')", ROWS)
    table = model.effects(level=0.9)
    assert table.level.tolist() == ["", "per unit", "per unit", "c", "a", "b", "d"]
    assert table.iloc[3, 2:].tolist() == [0, 0, 0]
    assert_allclose(table.drop(3).iloc[:, 2:], model.table(0.9)[["estimate", "lower", "upper"]])


@pytest.mark.parametrize("by", ["h", "k", "flag", "cut(z, c(1, 1.5, 2))", "site", "x", "day"])
def test_actual_against_expected_is_by_exposure(by, files):
    found, rows = RATES.calibration(files, by=by, bins=5), ROWS.assign(mean=RATES.predict(ROWS))
    if by.startswith("cut"):
        key = pd.cut(rows.z, [1, 1.5, 2])
    else:
        key = pd.cut(rows[by], found.index) if by in ("site", "x", "day") else rows[by]
    sums = rows.groupby(key, dropna=False)[["w", "count", "mean"]].sum()
    assert_allclose(
        found, np.c_[sums.w, sums["count"] / sums.w, sums["mean"] / sums.w, sums["mean"] ** 0.5 / sums.w]
    )
    assert len(found) == {"site": 5, "x": 5, "day": 5}.get(by, len(sums))


def test_calibration_and_gini_rank_by_rate():
    rows = ROWS.assign(rate=RATES.predict(ROWS, exposure=1)).sort_values("rate")
    shares = np.pad((rows[["w", "count"]].cumsum() / rows[["w", "count"]].sum()).to_numpy(), ((1, 0), (0, 0)))
    assert RATES.evaluate(ROWS)["gini"] == pytest.approx(
        1 - 2 * np.trapezoid(shares[:, 1], shares[:, 0]), abs=1e-4
    )
    curve, bins = RATES.lorenz(ROWS), RATES.calibration(ROWS, bins=4)
    assert_allclose(curve.observed, np.interp(curve.weight, *shares.T), atol=1e-9)
    assert_allclose(bins.weight, ROWS.w.sum() / 4, rtol=0.02)
    assert bins.predicted.is_monotonic_increasing
    flat = talglm.fit("count ~ 1", ROWS, family="poisson", exposure="w")
    assert flat.evaluate(ROWS)["gini"] == pytest.approx(0)
    classes = talglm.fit("g ~ x", ROWS, family="multinomial").calibration(ROWS, by="h")
    assert_allclose(classes.observed.unstack("class"), pd.crosstab(ROWS.h, ROWS.g, normalize="index"))


def test_marginal_effects_are_statsmodels(files):
    found = talglm.fit("yes ~ x + z + h", ROWS, family="binomial").marginal_effects(files)
    peer = smf.logit("yes ~ x + z + h", ROWS).fit(disp=False).get_margeff(dummy=True).summary_frame()
    assert_allclose(found.loc[peer.index], peer.iloc[:, [0, 1, 3, 4, 5]], rtol=1e-5)
    found = talglm.fit("g ~ x + z", ROWS, family="multinomial").marginal_effects(ROWS[["x", "z"]])
    peer = sm.MNLogit(ROWS.g, sm.add_constant(ROWS[["x", "z"]])).fit(disp=False).get_margeff()
    assert_allclose(
        found[["estimate", "se"]], np.c_[peer.margeff.T.ravel(), peer.margeff_se.T.ravel()], rtol=1e-3
    )


@pytest.mark.parametrize("more", ["", "+ (1 + x | site)", "| site"])
def test_a_marginal_effect_goes_through_every_term(more):
    formula = "count ~ g * ns(x, 3) + log(z) + I(z ** 2) + days(day) + flag + cut(w, c(0, 1, 9))"
    formula += f" + ifelse(k > 2, k, 0) {more}"
    model = talglm.fit(formula, ROWS, family="poisson", exposure="w", freq_weights="k")

    def mean(**changes):
        return np.average(model.predict(ROWS.assign(**changes), exposure=1) * ROWS.w, weights=ROWS.k)

    expected = {
        "g[T.c]": mean(g="c") - mean(g="a"),
        "flag": mean(flag=True) - mean(flag=False),
        "cut(w, c(0, 1, 9))[T.(1,9]]": mean(w=2.0) - mean(w=0.5),
        "day": (mean(day=ROWS.day + pd.Timedelta("1h")) - mean()) * 24,
        **{name: (mean(**{name: ROWS[name] - 1e-6}) - mean()) / -1e-6 for name in ("x", "z", "k")},
    }
    found = model.marginal_effects(ROWS)
    assert_allclose(found.estimate[list(expected)], list(expected.values()), rtol=1e-4)
    assert found.se.isna().all() == (more == "| site")


def test_a_marginal_effect_that_is_not_determined_is_nan():
    rows = ROWS.assign(twice=2 * ROWS.x, root=ROWS.k - 1)
    with pytest.warns(talglm.DataWarning, match="x, twice, root is NaN"):
        found = talglm.fit("amount ~ x + twice + z + I(3 * z) + sqrt(root)", rows).marginal_effects(rows)
    assert found.estimate.isna().to_dict() == {"x": True, "twice": True, "z": False, "root": True}


@pytest.mark.filterwarnings("ignore::talglm.SeparationWarning")
@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("count * (g != 'd') ~ g + h + s(z, by=h) + poly(x, 2) + flag + C(site) + x:g", "poisson"),
        ("grade ~ x + g", "ordinal"),
        ("g ~ x", "multinomial"),
    ],
)
def test_each_term_has_a_panel_and_ratios_a_log_axis(formula, family):
    model = talglm.fit(formula, ROWS, family=family)
    n_terms = model.effects().query("level != '' and term != 'Threshold'").term.nunique()
    for data in (None, ROWS):
        axes = model.plot_effects(data, exponentiate=True)
        drawn = [each for each in axes.flat if each.get_title("left")]
        assert (len(drawn), {each.get_yscale() for each in drawn}) == (n_terms, {"log"})
    axes[0, 0].figure.savefig(io.BytesIO(), dpi=30)
    plt.close("all")


@pytest.mark.parametrize("term", ["I(g == 'b'):z", "I(g == 'b' and x > 0)"])
def test_a_level_takes_its_indicators_with_it(term):
    model = talglm.fit(f"amount ~ g + z + {term}", ROWS)
    change = model.predict(ROWS.assign(g="b")) - model.predict(ROWS.assign(g="a"))
    assert model.marginal_effects(ROWS).estimate["g[T.b]"] == pytest.approx(change.mean())


def test_the_log_of_an_offset_is_an_exposure():
    model = talglm.fit("count ~ x + g + h + offset(log(w))", ROWS, family="poisson")
    assert model.evaluate(ROWS) == pytest.approx(RATES.evaluate(ROWS))
    pd.testing.assert_frame_equal(model.calibration(ROWS, "g"), RATES.calibration(ROWS, "g"))
    with pytest.warns(talglm.DataWarning, match="of w holds the offset"):
        talglm.fit("count ~ w + offset(log(w))", ROWS, family="poisson").marginal_effects(ROWS)


@pytest.mark.parametrize("day", [ROWS.day, ROWS.day.dt.date, ROWS.day.dt.tz_localize("Europe/Berlin")])
def test_times_are_binned_and_missing_ones_are_shown(day):
    rows = ROWS.assign(day=day.where(ROWS.index >= 40))
    table = RATES.calibration(rows, "day", bins=4)
    times, bins = pd.to_datetime(rows.day), table.index[:-1]
    assert_allclose(
        table.weight, [*(rows.w[times.between(b.left, b.right)].sum() for b in bins), rows.w[:40].sum()]
    )
    assert len(bins) == 4
    assert "Missing for" in RATES.plot_calibration(rows, by="day").get_xlabel()
    plt.close("all")


def test_what_would_mislead_is_refused(tmp_path):
    with pytest.raises(talglm.SpecError, match="without data"):
        RATES.effects(ROWS)
    with pytest.raises(talglm.DataError, match="not negative"):
        talglm.fit("x ~ z", ROWS).lorenz(ROWS)
    assert np.isnan(RATES.evaluate(ROWS.assign(count=0))["d2"])
    RATES.save(path := str(tmp_path / "model.json"))
    assert CliRunner().invoke(app, ["summary", path, "--html", path]).exit_code == 2
    assert talglm.load(path).formula == RATES.formula


def test_a_boolean_has_both_levels_even_when_saved(tmp_path):
    talglm.fit("amount ~ flag + I(x > 0)", ROWS).save(tmp_path / "model.json")
    model = talglm.load(tmp_path / "model.json")
    assert model.effects().level.tolist() == ["", "False", "True", "False", "True"]
    assert model.effects().estimate.tolist()[1:3] == [0, model.coef["flag"]]


def test_a_report_is_one_file_with_a_picture_for_each_term(tmp_path):
    RATES.save_report(tmp_path / "report.html", ROWS, exponentiate=True)
    assert (tmp_path / "report.html").read_text(encoding="utf-8").count('src="data:image/png') == 1 + 3


def test_the_command_writes_a_table_that_a_spreadsheet_will_not_run(tmp_path):
    labels = {"a": "=1+1", "b": "-5", "c": "@Köln", "d": "+x"}
    (model := talglm.fit("count ~ g + ns(x, 2)", ROWS.assign(g=ROWS.g.map(labels)), family="poisson")).save(
        tmp_path / "m"
    )
    for name, code in (("t.csv", 0), ("t.parquet", 0), ("t.xlsx", 0), ("t.xls", 2)):
        arguments = ["effects", str(tmp_path / "m"), "--exponentiate", "--out", str(tmp_path / name)]
        assert CliRunner().invoke(app, arguments).exit_code == code
    text = pd.read_csv(tmp_path / "t.csv", dtype={"level": str})
    stored = pd.read_parquet(tmp_path / "t.parquet")
    assert text.level[1:5].tolist() == ["'+x", "-5", "'=1+1", "'@Köln"]
    assert stored.level[1:5].tolist() == sorted(labels.values())
    assert_allclose([text.estimate, stored.estimate], [model.effects(True).estimate] * 2)
