"""The within R² and maketables' tables, against pyfixest and statsmodels."""

import re
from pathlib import Path

import docx
import numpy as np
import pandas as pd
import pyfixest
import pytest
import statsmodels.formula.api as smf
from maketables import ETable

import talglm

pytestmark = pytest.mark.filterwarnings("ignore:The inplace keyword")  # pyfixest's use of pandas
FIXTURES = Path(__file__).parent.parent / "fixtures"


def panel(n=600):
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"firm": random.integers(30, size=n), "year": random.integers(5, size=n)})
    rows["x"] = random.normal(size=n) + rows.firm / 10
    rows["z"] = random.normal(size=n)
    rows["g"] = random.choice(list("abc"), n)
    rows["w"] = random.uniform(0.5, 2, n)
    rows["f"] = random.integers(1, 4, n)
    rows["y"] = 0.5 * rows.x - 0.1 * rows.z + np.sin(rows.firm) + rows.year / 3 + random.normal(size=n)
    rows["yes"] = 1 * (rows.y > 1.5)
    return rows


ROWS = panel()
STATISTICS = ["N", "r2", "adj_r2", "r2_within", "adj_r2_within", "rmse"]


@pytest.mark.parametrize("absorbed", ["firm", "firm + year"])
@pytest.mark.parametrize("weights", [None, "w"])
def test_the_statistics_of_least_squares_are_pyfixests(absorbed, weights, tmp_path):
    formula = f"y ~ x + z + g | {absorbed}"
    talglm.fit(formula, ROWS, weights=weights, cluster_by="firm").save(tmp_path / "model.json")
    ours, theirs = talglm.load(tmp_path / "model.json"), pyfixest.feols(formula, ROWS, weights=weights)
    assert ours.r2_within == pytest.approx(theirs._r2_within, rel=1e-7)
    assert re.search(r"Within R2 +(\S+)", ours.summary())[1] == f"{theirs._r2_within:.6g}"
    for key in STATISTICS:
        assert ours.__maketables_stat__(key) == pytest.approx(getattr(theirs, f"_{key}"), rel=1e-7), key


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("x + I(2 * x) + I(firm / 2) + offset(z)", {"freq_weights": "f"}),
        ("x + z", {"penalty": talglm.ElasticNet(0.05, 0.5)}),
        ("s(x) + z", {"bounds": {"z": (0, None)}}),
        ("x + I(x + z / 1e6)", {}),
        ("1", {}),
    ],
)
def test_the_within_r2_compares_any_fit_with_that_of_the_effects_alone(terms, options):
    model = talglm.fit(f"y ~ {terms} | firm + year", ROWS, **options)
    rows = ROWS.loc[ROWS.index.repeat(ROWS.f)].assign(y=ROWS.y - ROWS.z) if "offset" in terms else ROWS
    alone = smf.ols("y ~ C(firm) + C(year)", rows).fit().ssr
    assert model.r2_within == pytest.approx(1 - model.deviance / alone, abs=1e-7)


def test_there_is_no_within_r2_where_it_has_no_meaning_or_the_file_lacks_it():
    for model in (
        talglm.fit("y ~ x", ROWS),
        talglm.fit("yes ~ x | year", ROWS, family="binomial"),
        talglm.fit("y ~ x + (1 | firm) | year", ROWS),
        talglm.load(FIXTURES / "model-2-absorbed.json"),
    ):
        assert np.isnan(model.r2_within)
        assert "Within" not in model.summary()
        assert ETable(model, model_stats=["r2_within"]).df.iloc[-1].tolist() == ["-"]


def test_a_table_is_the_one_of_pyfixests_models(tmp_path):
    formulas = ["y ~ x", "y ~ x + g | firm", "y ~ x * z + C(f) + i(g, z, ref='a') | year"]
    ours = [talglm.fit(formula, ROWS, cluster_by="firm") for formula in formulas]
    theirs = [pyfixest.feols(formula, ROWS, vcov={"CRV1": "firm"}) for formula in formulas]
    options = {
        "model_stats": [*STATISTICS, "n_clusters", "se_type"],
        "coef_fmt": "b:.4f* (se:.4f) [ci95l:.3f]",
    }
    table = ETable(ours, **options)
    assert table.make("tex") == ETable(theirs, **options).make("tex")

    table.save("docx", str(tmp_path / "table.docx"))
    cells = [
        [cell.text for cell in row.cells] for row in docx.Document(tmp_path / "table.docx").tables[0].rows
    ]
    assert ["Within R²", "-", *(f"{model._r2_within:.3f}".rstrip("0") for model in theirs[1:])] in cells


def test_a_logistic_model_has_the_statistics_of_statsmodels_and_no_rows_without_meaning():
    ours, theirs = talglm.fit("yes ~ x", ROWS, family="binomial"), smf.logit("yes ~ x", ROWS).fit(disp=0)
    for key, expected in (("ll", theirs.llf), ("llnull", theirs.llnull), ("pseudo_r2", theirs.prsquared)):
        assert ours.__maketables_stat__(key) == pytest.approx(expected)
    curved = talglm.fit("yes ~ s(x, k=4) + z + I(2 * z)", ROWS, family="binomial")
    names = ETable(curved).df.index.get_level_values(-1).tolist()
    assert names == ["z", "Intercept", "Observations", "Log-likelihood"]


def test_each_absorbed_group_has_a_row():
    models = [talglm.fit(f"y ~ x | {groups}", ROWS) for groups in ("firm", "firm + year", "I(f + year)")]
    marks = ETable(models).df.loc["fe"].agg("".join, axis=1)
    assert marks.to_dict() == {"firm": "xx-", "year": "-x-", "I(f plus year)": "--x"}
