"""The exact numbers in the table of effects, and the order in which its levels are drawn."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import talglm
from talglm.model.present import plot_parts

RANDOM = np.random.default_rng(0)
SIZES = ["small", "medium", "large"]
ROWS = pd.DataFrame(
    {
        "density": RANDOM.uniform(1, 20_000, 600),
        "period": np.tile(np.arange(1, 7), 100),
        "week": np.tile(np.arange(50), 12),
        "unit": np.arange(600) // 6,
        "size": pd.Categorical(RANDOM.choice(SIZES, 600), SIZES, ordered=True),
        "years": RANDOM.uniform(0.5, 1, 600),
        "discount": RANDOM.choice([0.6, 0.8], 600),
        "y": RANDOM.poisson(3, 600),
    }
).assign(treated=lambda rows: rows.unit % 2, flag=lambda rows: rows.unit % 2 == 1)


def numbers_in(text):
    return [float(each) for each in re.findall(r"-?[0-9.]+(?:e[-+][0-9]+)?|Inf", text)]


@pytest.mark.parametrize("term", ["cut(density, c(0, 1000, 1275, 12750, Inf))", "C(cut(density, 3), Sum)"])
def test_a_row_at_a_bands_limit_gets_that_bands_rate(term):
    model = talglm.fit(f"y ~ {term}", ROWS, family="poisson", exposure="years")
    table = model.effects(exponentiate=True)
    assert table.columns.tolist() == ["term", "level", "estimate", "lower", "upper"]
    for band in table[1:].itertuples():
        low, high = numbers_in(band.level)
        rows = pd.DataFrame({"density": [np.nextafter(low, np.inf), min(high, 1e9)]})
        assert_allclose(model.predict(rows, exposure=1), table.estimate[0] * band.estimate)


def test_only_a_rounded_limit_is_written_otherwise_than_in_the_coefficients():
    model = talglm.fit("y ~ cut(density, c(0, 1000, 1275, Inf), right=FALSE)", ROWS)
    assert model.effects().level[1:].tolist() == ["[0,1e+03)", "[1e+03,1275)", "[1275,Inf)"]
    assert model.coef.index[-1].endswith("[T.[1.28e+03,Inf)]")


def test_notes_give_the_numbers_that_the_rows_lack():
    terms = "scale(density) + cut(years, c(0, 0.7125, 1), labels=c('a', 'b')) + offset(log(discount))"
    notes = talglm.fit(f"y ~ {terms} + (1 | week)", ROWS, family="poisson", exposure="years").effects().note
    assert re.search(r"offset log\(discount\).*week", notes[0])
    assert_allclose(numbers_in(notes[1]), [ROWS.density.mean(), ROWS.density.std()], rtol=1e-12)
    assert notes[2].endswith("(0,0.7125] (0.7125,1]")
    assert "note" not in talglm.fit("y ~ size + offset(log(years))", ROWS, family="poisson").effects()


@pytest.fixture
def draw(monkeypatch):
    monkeypatch.setattr(plot_parts, "new_figure", plot_parts.detached_figure)
    return lambda model, *data: model.plot_effects(*data)[0]


def ticks(axes):
    return [tick.get_text() for tick in axes.get_xticklabels()]


@pytest.mark.parametrize("multiplier", ["treated", "flag"])
def test_an_event_study_has_its_reference_at_zero_in_its_place(multiplier, draw):
    model = talglm.fit(f"y ~ i(period, {multiplier}, ref=4) | unit + period", ROWS)
    (axes,) = draw(model)
    assert [numbers_in(tick) for tick in ticks(axes)] == [[period] for period in range(1, 7)]
    assert_allclose(axes.lines[1].get_ydata(), np.insert(model.coef.to_numpy(), 3, 0.0))
    assert_allclose(model.effects().estimate, [0.0, *model.coef])


def test_actual_against_expected_follows_the_models_order(draw):
    model, rows = talglm.fit("y ~ C(size, base='medium')", ROWS), ROWS.astype({"size": str})
    effect, against = draw(model, rows)
    assert ticks(effect) == ticks(against) == model.calibration(rows, by="size").index.tolist() == SIZES
    assert_allclose(against.lines[0].get_ydata().astype(float), ROWS.groupby("size").y.mean())


def test_many_levels_are_sorted_by_their_estimates_only_if_they_are_names(draw):
    means = ROWS.groupby("week").y.mean()
    (axes,) = draw(talglm.fit("y ~ C(week, base=20)", ROWS))
    assert_allclose(axes.lines[1].get_ydata(), means - means[20], atol=1e-9)
    assert ticks(axes) == [str(week) for week in range(0, 50, 5)]
    (axes,) = draw(talglm.fit("y ~ 0 + name", ROWS.assign(name=["a" * (week + 1) for week in ROWS.week])))
    assert_allclose(axes.lines[1].get_ydata(), np.sort(means))


def test_pictures_name_the_level_of_their_intervals_without_rounding_it(tmp_path):
    model = talglm.fit("y ~ size", ROWS, family="poisson")
    axes = model.plot_coefficients(0.999, ax=plot_parts.new_axes(plot_parts.detached_figure))
    assert axes.get_xlabel() == "Estimate, with its 99.9% interval"
    model.save_report(tmp_path / "report.html", level=0.975)
    assert "with its 97.5% interval" in (tmp_path / "report.html").read_text()


def test_steps_are_measured_from_the_first_level():
    steps, plain = (talglm.fit(f"y ~ {term}", ROWS).effects() for term in ("C(period, Diff)", "C(period)"))
    assert_allclose(steps[["estimate", "lower", "upper"]], plain[["estimate", "lower", "upper"]], atol=1e-9)
