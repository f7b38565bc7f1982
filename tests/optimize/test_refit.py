"""Fits from summaries, each against a fit of all the rows; and how many files they read."""

import dask
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from conftest import assert_same_fit, make_rows
from matplotlib.figure import Figure

import talglm
from benchmarks import refit_stress
from talglm.fitting.summary_budget import next_doublings
from talglm.kernels.request import file_counts

TOL, ROWS = 0.05, 2500


@pytest.fixture(autouse=True)
def quickly():
    """Short files need a larger share, if they are to keep enough rows."""
    with dask.config.set({"talglm.summaries-share": 0.3, "scheduler": "synchronous"}):
        yield


class Days:
    def __init__(self, folder):
        self.data, self.summaries, self.rows = folder / "data", folder / "summaries", {}
        self.data.mkdir()

    def write(self, *days, change=lambda rows: rows):
        for day in days:
            self.rows[day] = change(make_rows(ROWS, day))
            self.rows[day].to_parquet(self.data / f"{day}.parquet")

    def remove(self, day):
        del self.rows[day]
        (self.data / f"{day}.parquet").unlink()

    def fit(self, formula, **options):
        return talglm.fit(formula, self.data, **{"tol": TOL, "summaries": self.summaries} | options)

    def check(self, formula, **options):
        """Refit, compare all that the model says with a fit from nothing, and return the counts of files."""
        model, whole = self.fit(formula, **options), talglm.fit(formula, self.data, **options)
        assert list(model.coef.index) == list(whole.coef.index)
        assert (model.aliased, model.separated) == (whole.aliased, whole.separated)
        is_finite = np.isfinite(whole.se) & (whole.se > 0)
        assert ((model.coef - whole.coef).abs() <= TOL * whole.se)[is_finite].all()
        np.testing.assert_allclose(model.se, whole.se, rtol=TOL)
        assert (model.n_obs, model.n_dropped) == (whole.n_obs, whole.n_dropped)
        assert model.dispersion == pytest.approx(whole.dispersion, rel=TOL)
        # Where theta or a penalty is in play, a deviance is not at its least, and follows the error closely.
        is_steep = "penalty" in options or options.get("family") == "negative-binomial"
        within = TOL * whole.dispersion * (100 if is_steep else 1)
        assert model.deviance == pytest.approx(whole.deviance, abs=within)
        assert model.null_deviance == pytest.approx(whole.null_deviance, abs=within)
        assert model.loglik == pytest.approx(whole.loglik, abs=within / whole.dispersion, nan_ok=True)
        return tuple(file_counts(model._record.history).values())


@pytest.fixture
def days(tmp_path):
    days = Days(tmp_path)
    days.write(0, 1, 2, 3)
    return days


def with_level(level, share=0.2):
    return lambda rows: rows.assign(g=rows.g.mask(rows.index < share * ROWS, level))


def test_least_squares_is_exact_and_keeps_no_rows(days):
    formula = "amount ~ x * g + z + offset(w)"
    days.fit(formula, weights="w")
    days.write(4, change=lambda rows: rows.assign(amount=rows.amount + 50))
    days.remove(0)
    model = days.fit(formula, weights="w")
    assert file_counts(model._record.history) == {"reused": 3, "read": 1, "read_again": 0}
    rows = pd.concat(days.rows.values())
    reference = smf.wls("I(amount - w) ~ x * g + z", rows, weights=rows.w).fit()
    assert_same_fit(model, reference, 1e-8)
    assert model.loglik == pytest.approx(reference.llf, rel=1e-12)
    assert model.null_deviance == pytest.approx(reference.centered_tss, rel=1e-12)
    assert max(file.stat().st_size for file in days.summaries.rglob("*.summary")) < 4000


def test_a_logistic_refit_agrees_with_statsmodels(days):
    first = days.fit("yes ~ x + z + g", family="binomial")
    assert file_counts(first._record.history) == {"reused": 0, "read": 4, "read_again": 0}
    days.write(4)
    model = days.fit("yes ~ x + z + g", family="binomial")
    assert model.history.set_index("purpose").files.dropna().to_dict() == {"summaries": 4, "new files": 1}
    assert 0 < model.history.sampling_error.iloc[-1] <= TOL
    reference = smf.glm("yes ~ x + z + g", pd.concat(days.rows.values()), family=sm.families.Binomial()).fit()
    assert_same_fit(model, reference, TOL)
    assert model.null_deviance == pytest.approx(reference.null_deviance, rel=1e-10)
    assert days.check("yes ~ x + z + g", family="binomial") == (5, 0, 0)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("yes ~ x + g", {"family": "binomial", "link": "probit", "offset": "z / 3", "cov": "observed"}),
        ("count ~ x * g", {"family": "poisson", "exposure": "w", "cov": "HC1", "freq_weights": "k"}),
        ("amount ~ 0 + g + z", {"family": "gamma", "link": "log", "weights": "w"}),
        ("amount ~ x + C(g, Sum) * h", {"cov": "HC0"}),
        ("spread ~ x + g", {"family": "negative-binomial"}),
        ("spread ~ x + g", {"family": "negative-binomial", "exposure": "w"}),
        ("grade ~ x + g", {"family": "ordinal", "penalty": talglm.ElasticNet(0.01, standardize=True)}),
        ("grade ~ x + g", {"family": "multinomial"}),
        ("yes ~ x + z + g", {"family": "binomial", "bounds": {"z": (0, None)}}),
    ],
)
def test_a_new_base_level_comes_and_an_old_level_goes(formula, options, days):
    days.write(0, change=with_level("gone"))
    days.fit(formula, **options)
    days.remove(0)
    days.write(4, change=with_level("A"))
    reused, read, _ = days.check(formula, **options)
    assert reused > 0
    assert read == 1


def test_a_lasso_keeps_its_zeros(days):
    options = {"family": "binomial", "penalty": talglm.ElasticNet(0.004, 1.0)}
    days.fit("yes ~ x + z + g + h", **options)
    days.write(4)
    model, whole = (
        days.fit("yes ~ x + z + g + h", **options),
        talglm.fit("yes ~ x + z + g + h", days.data, **options),
    )
    assert (model.coef == 0).equals(whole.coef == 0)
    np.testing.assert_allclose(model.coef, whole.coef, atol=0.02 * TOL)
    assert file_counts(model._record.history)["reused"] == 4


def test_a_level_in_dropped_rows_is_no_level(days):
    days.fit("count ~ x + g", family="poisson")
    days.write(4, change=lambda rows: with_level("A")(rows).assign(x=rows.x.mask(rows.index < ROWS / 2)))
    with pytest.warns(talglm.DataWarning, match="Dropped 1,250 rows"):
        counts = [days.check("count ~ x + g", family="poisson") for _ in range(2)]
    assert counts == [(4, 1, 0), (5, 0, 0)]


def test_an_ordered_factor_gains_a_level_in_its_place(days):
    def ordered(levels):
        return lambda rows: rows.assign(
            g=pd.Categorical(rows.g.where(rows.g.isin(levels), "a"), levels, ordered=True)
        )

    days.write(0, 1, 2, 3, change=ordered(list("dba")))
    days.fit("amount ~ g")
    days.write(4, change=ordered(list("dcba")))
    assert days.check("amount ~ g") == (4, 1, 0)


def test_the_levels_of_times_keep_their_order(days):
    def at(time):
        return lambda rows: rows.assign(t=pd.Timestamp(time, tz="Europe/Paris"))

    for day, time in enumerate(["2024-01-02 06:00", "2024-01-02", "2024-01-03", "2024-01-03"]):
        days.write(day, change=at(time))
    days.fit("amount ~ x + C(t)")
    days.write(4, change=at("2024-01-01"))
    assert days.check("amount ~ x + C(t)") == (4, 1, 0)


def test_empty_cells_and_collinear_columns_are_aliased(days):
    formula = "yes ~ x + I(2 * x) + g * h"
    days.fit(formula, family="binomial")
    days.write(4, change=lambda rows: rows.assign(g=rows.g.mask((rows.g == "c") & (rows.h == "v"), "new")))
    assert days.check(formula, family="binomial")[0] > 0
    assert days.fit(formula, family="binomial").aliased == ("I(2 * x)", "g[T.new]:h[T.v]")


@pytest.mark.parametrize("level", ["A", "rare"])
def test_a_separated_level_needs_no_whole_read(level, days):
    days.fit("yes ~ x + g", family="binomial")
    days.write(4, change=lambda rows: with_level(level, 0.002)(rows).assign(yes=rows.yes * (rows.index > 5)))
    with pytest.warns(talglm.SeparationWarning):
        counts = [days.check("yes ~ x + g", family="binomial") for _ in range(2)]
    assert min(reused for reused, *_ in counts) >= 3
    days.write(5, change=with_level(level, 0.004))
    assert days.check("yes ~ x + g", family="binomial")[0] >= 3


def test_a_sudden_change_renews_the_old_summaries(days):
    days.fit("count ~ x + g", family="poisson")
    days.write(4, change=lambda rows: rows.assign(count=8 * rows["count"]))
    assert days.check("count ~ x + g", family="poisson")[:2] == (0, 1)
    assert days.check("count ~ x + g", family="poisson") == (5, 0, 0)


@pytest.mark.parametrize("column", ["x", "amount"])
@pytest.mark.parametrize("day", [0, 4])
def test_an_extreme_value_that_comes_and_goes_costs_no_digits(column, day, days):
    def check():
        model, whole = days.fit("amount ~ x"), talglm.fit("amount ~ x", days.data)
        assert_same_fit(model, whole, 1e-5)
        assert model.deviance == pytest.approx(whole.deviance, rel=1e-9)
        assert model.null_deviance == pytest.approx(whole.null_deviance, rel=1e-9)

    if day:
        check()
    days.write(day, change=lambda rows: rows.assign(**{column: rows[column].mask(rows.index == 7, 1e12)}))
    check()
    days.write(day)
    check()
    assert days.check("amount ~ x")[1:] == (0, 0)


def test_more_rows_are_kept_while_many_files_are_read_again():
    assert next_doublings(2, share_kept=0.001, share_read_again=0.5) == 3
    assert 1.9 < next_doublings(2, share_kept=0.001, share_read_again=0) < 2
    assert next_doublings(0, share_kept=0.001, share_read_again=0.004) == 0


def test_learnt_terms_stay_as_they_were_and_the_summary_says_so(days, tmp_path):
    first = days.fit("amount ~ scale(z) + s(x, k=5)")
    days.write(4, change=lambda rows: rows.assign(z=rows.z + 1))
    model = days.fit("amount ~ scale(z) + s(x, k=5)")
    assert model._record.encoding.spec.learnt == first._record.encoding.spec.learnt
    whole = talglm.fit("amount ~ z + s(x, k=5)", days.data)
    spread = pd.concat(days.rows[day] for day in range(4)).z.std()
    assert model.coef["scale(z)"] == pytest.approx(spread * whole.coef["z"], abs=TOL * model.se["scale(z)"])
    model.save(tmp_path / "model.json")
    loaded = talglm.load(tmp_path / "model.json")
    assert "Delete the summaries to learn them again" in " ".join(str(loaded.summary()).split())
    pd.testing.assert_frame_equal(loaded.history, model.history)


def test_bands_are_learnt_again_before_they_would_drop_new_rows(days):
    days.fit("amount ~ cut(z, 3)")
    days.write(4, change=lambda rows: rows.assign(z=rows.z.clip(1.1, 2.9)))
    assert file_counts(days.fit("amount ~ cut(z, 3)")._record.history)["reused"] == 4
    days.write(5, change=lambda rows: rows.assign(z=rows.z + 1))
    with pytest.warns(talglm.DataWarning, match="beyond the bands of cut"):
        assert days.check("amount ~ cut(z, 3)") == (0, 1, 5)
    assert days.check("amount ~ cut(z, 3)") == (6, 0, 0)


def test_knots_are_learnt_again_once_the_rows_have_left_them(days):
    def dated(day):
        return lambda rows: rows.assign(t=day + rows.index / ROWS)

    for day in range(4):
        days.write(day, change=dated(day))
    days.fit("amount ~ bs(t, 8)")
    days.remove(0)
    days.write(4, change=dated(4))
    with pytest.warns(talglm.DataWarning, match="away from the knots|nearly collinear"):
        assert days.check("amount ~ bs(t, 8)") == (0, 1, 3)
    assert days.check("amount ~ bs(t, 8)") == (4, 0, 0)


def test_a_refit_has_its_plots_and_tests(days):
    days.fit("yes ~ x + g", family="binomial")
    days.write(4)
    model, whole = (
        days.fit("yes ~ x + g", family="binomial"),
        talglm.fit("yes ~ x + g", days.data, family="binomial"),
    )
    assert len(model.plot_convergence(ax=Figure().add_subplot()).lines[0].get_xdata()) == 1
    np.testing.assert_allclose(model.drop1(days.data).iloc[:, 1], whole.drop1(days.data).iloc[:, 1], atol=TOL)


@pytest.mark.parametrize(
    "other", [{"weights": "w"}, {"link": "sqrt"}, {"offset": "z"}, {"filter": "x > 0"}, {"cov": "HC1"}]
)
def test_another_model_reuses_nothing(other, days):
    days.fit("count ~ x", family="poisson")
    assert file_counts(days.fit("count ~ x", family="poisson", **other)._record.history)["reused"] == 0


@pytest.mark.parametrize(
    ("formula", "options", "reason"),
    [
        ("amount ~ x | site", {}, "effects of its groups"),
        ("amount ~ x", {"cov": "HC3"}, "each row's leverage"),
        ("amount ~ x", {"solver": "irls"}, "a solver that you name"),
        ("amount ~ C(site) * g", {}, "more than 30% of the data's size"),
    ],
)
def test_other_models_are_fitted_in_full_with_a_warning(formula, options, reason, days):
    with pytest.warns(talglm.DataWarning, match=f"fitted in full.*{reason}"):
        model = days.fit(formula, **options)
    assert_same_fit(model, talglm.fit(formula, days.data, **options))


def test_a_frame_is_fitted_in_full_with_a_warning(rows, tmp_path):
    with pytest.warns(talglm.DataWarning, match="not a set of files"):
        talglm.fit("amount ~ x", rows, summaries=tmp_path)


def test_a_new_class_starts_the_summaries_again(days):
    days.fit("grade ~ x", family="multinomial")
    days.write(4, change=lambda rows: rows.assign(grade=rows.grade + 1))
    with pytest.warns(talglm.DataWarning, match="a class or a level has come or gone"):
        assert days.check("grade ~ x", family="multinomial") == (0, 1, 4)
    assert days.check("grade ~ x", family="multinomial") == (5, 0, 0)


def test_nearly_collinear_columns_are_fitted_in_full(days):
    formula = "amount ~ x + I(x + 1e-7 * z)"
    days.fit(formula)
    days.write(4)
    with pytest.warns(talglm.DataWarning, match="nearly collinear"):
        assert_same_fit(days.fit(formula), talglm.fit(formula, days.data), 1e-3)
    with pytest.warns(talglm.DataWarning, match="because some columns"):
        days.fit(formula)
    with pytest.warns(talglm.DataWarning, match="because in a recent fit some columns"):
        assert file_counts(days.fit(formula)._record.history) is None


def test_a_checkpoint_and_a_start_are_honoured(days, tmp_path):
    days.fit("count ~ x", family="poisson")
    with pytest.raises(talglm.SpecError, match="start names 'y'"):
        days.fit("count ~ x", family="poisson", start={"y": 1})
    model = days.fit("count ~ x", family="poisson", checkpoint=tmp_path / "fit.zip")
    again = days.fit("count ~ x", family="poisson", checkpoint=tmp_path / "fit.zip")
    pd.testing.assert_frame_equal(again.history, model.history)


@pytest.mark.parametrize("seed", [1, 5])
def test_simulated_nights_stay_within_the_bound(seed):
    nights = refit_stress.year(seed, n_nights=10)
    assert nights[["coefficients", "standard errors", "deviance"]].max().max() <= 1
    assert not nights["wrongly separated"].any()
    assert nights.read.mean() < refit_stress.WINDOW
