"""The report: where it comes from, its scores and levels against pandas, and what its pictures show."""

import datetime
import html
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import talglm
from talglm.cli import app
from talglm.model.present import plot_parts, report
from talglm.storage import redact

FIXTURES = Path(__file__).parent.parent / "fixtures"
TRADES = [
    "Activities of households as employers; undifferentiated goods- and services-producing activities",
    "Wholesale and retail trade; $10k to $20k <b>",
    "Wholesale and retail trade; repair of motor vehicles and motorcycles",
]


def policies(n=1200):
    random = np.random.default_rng(0)
    rows = pd.DataFrame(
        {
            "trade": random.choice(TRADES, n, p=[0.6, 0.385, 0.015]),
            "age": random.uniform(18, 80, n),
            "years": random.uniform(0.2, 1, n),
            "shop": random.integers(45, size=n),
            "fold": np.arange(n) % 4,
        }
    )
    rows["claims"] = random.poisson(rows.years * np.exp(-rows.age / 60))
    rows["premium"] = rows.claims * random.gamma(1, 500, n) / rows.years
    return rows


ROWS = policies()
TRAINING, HOLDOUT = ROWS.query("fold > 0"), ROWS.query("fold == 0")
RATES = talglm.fit("claims ~ trade + log(age)", ROWS, family="poisson", exposure="years", filter="fold > 0")


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Return a function that gives a report's page and its figures, which it spares the time to render."""
    figures = []
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda figure, *_, **__: figures.append(figure))

    def page_of(model, *data, **options):
        figures.clear()
        model.save_report(tmp_path / "report.html", *data, **options)
        return (tmp_path / "report.html").read_text(encoding="utf-8"), figures

    return page_of


def row(page, name):
    """Return the cells of the first row of a table that has this name."""
    cells = re.search(f"<tr><th>{re.escape(report.escaped(name))}</th>(.*?)</tr>", page)[1]
    return [html.unescape(re.sub("<.*?>", "", cell)) for cell in re.findall("<td>(.*?)</td>", cells)]


def numbers(cells):
    return [float(cell.replace(",", "")) for cell in cells]


def test_holdout_scores_and_exposure_by_level_stand_beside_the_training_ones(write):
    page, _ = write(RATES, ROWS, holdout_filter="fold == 0", exponentiate=True)
    scores = [RATES.evaluate(rows, filter="True") for rows in (TRAINING, HOLDOUT)]
    for name, key in (("Rows", "n_obs"), ("Gini", "gini"), ("Deviance explained (D²)", "d2")):
        assert_allclose(numbers(row(page, name)), [each[key] for each in scores], atol=5e-5)
    for trade in TRADES:
        expected = []
        for rows in (TRAINING, HOLDOUT):
            own = rows[rows.trade == trade]
            years = own.years.sum()
            expected += [years, 100 * years / rows.years.sum(), own.claims.sum() / years]
            expected.append(RATES.predict(own).sum() / years)
        assert (
            np.abs(numbers(row(page, trade)[3:]) - np.array(expected)) <= [0.05, 0.05, 5e-5, 5e-5] * 2
        ).all()
    assert "<b>" not in page
    assert 'class="note"' not in page


def test_rows_are_called_the_training_rows_only_if_they_are(write):
    page, _ = write(RATES, ROWS, filter="fold == 0")
    assert "<th>Training</th><th>Given rows</th>" in page
    expected = [RATES.evaluate(rows, filter="True")["mean_deviance"] for rows in (TRAINING, HOLDOUT)]
    assert_allclose(numbers(row(page, "Mean deviance")), expected, rtol=1e-3)
    assert row(page, "Gini")[0] == "-"


def test_a_holdout_that_the_model_was_fitted_to_is_called_out(write):
    alone = talglm.fit("claims ~ 1", ROWS, family="poisson", filter="fold > 0")
    with pytest.warns(talglm.DataWarning, match="fitted to 300 of the holdout's rows"):
        page, figures = write(alone, ROWS, holdout_filter="fold < 2")
    assert "fitted to 300 of" in page
    assert not figures  # one prediction has no calibration
    with pytest.warns(talglm.DataWarning, match="seems to be its rows"):
        write(alone, holdout=ROWS)
    with pytest.raises(talglm.DataError, match="holdout_filter='True' keeps all"):
        write(alone, holdout=HOLDOUT)
    with pytest.raises(talglm.SpecError, match="neither is given"):
        write(alone, holdout_filter="fold == 0")


def test_the_command_reports_when_from_what_and_by_which_version(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TRAINING.to_parquet("training.parquet")
    HOLDOUT.to_csv("holdout.csv", index=False)
    before = datetime.datetime.now(datetime.UTC).replace(microsecond=0)
    talglm.fit("claims ~ 1", "training.parquet", family="poisson").save("model.json")
    fitted = json.loads(Path("model.json").read_text())["fitted"]
    time = datetime.datetime.fromisoformat(fitted["time"])
    assert before <= time <= datetime.datetime.now(datetime.UTC)

    command = ["summary", "model.json", "--holdout", "holdout.csv", "--holdout-filter", "age > 30"]
    assert "needs --html" in CliRunner().invoke(app, command).stderr
    assert CliRunner().invoke(app, [*command, "--html", "holdout.csv"]).exit_code == 2
    assert CliRunner().invoke(app, [*command, "--html", "report.html"]).exit_code == 0
    page = Path("report.html").read_text(encoding="utf-8")
    assert f"{time:%Y-%m-%d %H:%M} UTC, by talglm {talglm.__version__}" in page
    assert "training.parquet</dd>" in page
    assert "holdout.csv, where age &gt; 30" in page
    assert numbers(row(page, "Rows")) == [len(TRAINING), (HOLDOUT.age > 30).sum()]
    twice = ["--data", "training.parquet", "--holdout", "training.parquet", "--holdout-filter", "fold == 1"]
    done = CliRunner().invoke(app, ["summary", "model.json", "--html", "report.html", *twice])
    assert "fitted to 300 of the holdout's rows" in done.stderr


def test_a_file_of_an_older_format_gets_no_date_even_when_saved_again(write, tmp_path):
    talglm.load(FIXTURES / "model-1-mixed.json").save(tmp_path / "model.json")
    page, _ = write(talglm.load(tmp_path / "model.json"))
    assert "date not recorded, in a model file from talglm 0.1.0" in page
    assert "site: random slopes of x" in page


@pytest.mark.parametrize(
    "url",
    ["me:secret@host/a", "me:se@cret@host/a", "secret@host/a", "host/a?sig=secret&b=1", "host/a?secret"],
)
def test_the_name_of_the_data_has_no_credentials(url):
    assert redact(f"https://{url}") == "https://host/a"
    assert redact("s3://bucket/part-?.parquet") == "s3://bucket/part-?.parquet"


def test_terms_have_readable_titles_and_no_panel_is_empty(write):
    formula = "claims ~ cut(age, c(0, 30, Inf)) + years + I(2 * years) + C(shop) + ns(age, 2):I(fold > 1)"
    page, figures = write(talglm.fit(formula, ROWS, family="poisson"), ROWS)
    titles = re.findall("<h3>(.*?)(?: <code>|</h3>)", page)
    assert titles[1:] == ["age (in bands)", "years", "shop", "fold &gt; 1 × age (spline)"]
    assert "no finite estimate to draw for I(2 * years)" in page
    assert all(axes.get_visible() and axes.has_data() for figure in figures for axes in figure.axes)
    appendix = page.partition("Levels of shop")[2]
    assert [int(row(appendix, str(shop))[3]) for shop in range(45)] == ROWS.groupby("shop").size().tolist()


def test_pictures_have_whole_names_and_no_bar_of_a_premium_is_below_zero(monkeypatch):
    monkeypatch.setattr(plot_parts, "new_figure", plot_parts.detached_figure)
    few = ROWS[ROWS.premium > 0].groupby("trade").head(1)
    few = pd.concat([few, ROWS[:40]])
    model = talglm.fit("premium ~ trade", few, family=talglm.families.Tweedie(1.5), weights="years")
    table = model.calibration(few, by="trade")
    assert (table.observed < 1.96 * table.se).any()
    effect, by_level = model.plot_effects(few)[0]
    names = ["".join(tick.get_text().replace("\\$", "$").split()) for tick in effect.get_yticklabels()]
    assert names == ["".join(trade.split()) for trade in TRADES]
    assert (
        min(bar[:, 0].min() for bar in by_level.collections[0].get_segments()) == by_level.get_xlim()[0] == 0
    )
    by_prediction = model.plot_calibration(few, ax=plot_parts.new_axes(plot_parts.detached_figure))
    assert min(bar[:, 1].min() for bar in by_prediction.collections[0].get_segments()) >= 0
    assert by_prediction.get_ylim()[0] >= 0
