"""Claims of separation, against a linear program, on small problems with awkward columns."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, special

import talglm
from talglm.errors import CompleteSeparationError

pytestmark = pytest.mark.filterwarnings(
    "ignore::talglm.SeparationWarning", "ignore:Dropped:talglm.DataWarning"
)


def margins(x, y, family):
    """Return the rows on which the loss depends, and those whose loss falls for ever as they grow."""
    if family in ("poisson", "tweedie"):
        return -x, y == 0
    if family == "binomial":
        return x * (2 * y - 1)[:, None], np.ones(len(y), bool)
    units = np.eye(3)
    rows = [
        np.kron((units[own] - units[rival])[1:], row)
        for row, own in zip(x, y, strict=True)
        for rival in range(3)
        if rival != own
    ]
    return np.array(rows), np.ones(len(rows), bool)


def by_linear_program(rows, is_unbounded):
    """Return which rows some direction separates, and which coefficients the other rows leave open."""
    (n, p), k = rows.shape, is_unbounded.sum()
    best = optimize.linprog(
        np.append(np.zeros(p), -np.ones(k)),
        A_ub=np.hstack([-rows[is_unbounded], np.eye(k)]),
        b_ub=np.zeros(k),
        A_eq=np.hstack([rows[~is_unbounded], np.zeros((n - k, k))]),
        b_eq=np.zeros(n - k),
        bounds=[(None, None)] * p + [(0, 1)] * k,
    )
    is_separated = is_unbounded.copy()
    is_separated[is_unbounded] = best.x[p:] > 0.5
    return is_separated, (np.abs(linalg.null_space(rows[~is_separated])) > 1e-9).any(axis=1)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("family", ["binomial", "poisson", "tweedie", "multinomial"])
def test_the_separated_coefficients_are_those_of_a_linear_program(family, seed):
    random, n = np.random.default_rng(seed), 30
    flag, dose = 1.0 * (np.arange(n) < 3), random.choice([0, 1, 2, 1e4], n, p=[0.4, 0.3, 0.1, 0.2])
    x = np.column_stack([np.ones(n), flag, dose, random.normal(size=n)])
    most = {"binomial": 1, "multinomial": 2}.get(family, 5)
    y = random.binomial(most, special.expit(x[:, 3] - 3 * flag - dose / 1e3))
    is_separated, is_open = by_linear_program(*margins(x, y, family))
    rows = pd.DataFrame(x[:, 1:] * [1e6, 1e-7, 1e3], columns=["flag", "dose", "z"]).assign(y=y)
    if is_separated.all():
        with pytest.raises(CompleteSeparationError):
            talglm.fit("y ~ flag + dose + z", rows, family=family)
        return
    model = talglm.fit("y ~ flag + dose + z", rows, family=family)
    assert (model.converged, model.separated) == (True, tuple(model.coef.index[is_open]))


@pytest.mark.parametrize("largest", [1e6, 1e9, 1e12, 1e15])
@pytest.mark.parametrize("groups", ["", "| g"])
def test_rows_with_huge_values_add_nothing_if_the_others_fit_them(groups, largest):
    rows = pd.DataFrame(
        {"y": [5, 3, 2, 1, 0, 1] * 5, "x": [0, 0, 1, 1, 2, 2.0] * 5, "g": np.arange(30) // 15}
    )
    more = pd.concat([rows, rows[12:18].assign(y=0, x=largest)])
    model, without = (talglm.fit(f"y ~ x {groups}", each, family="poisson") for each in (more, rows))
    assert (model.converged, model.separated) == (True, ())
    assert_allclose([model.coef, model.se], [without.coef, without.se], rtol=1e-3)


@pytest.mark.parametrize("family", ["poisson", "tweedie"])
@pytest.mark.parametrize("seed", range(3))
def test_absorbed_effects_that_fit_nearly_every_row(seed, family):
    random = np.random.default_rng(seed)
    rows = pd.DataFrame(random.integers(14, size=(60, 3)), columns=[*"abc"]).assign(x=random.normal(size=60))
    rows["y"] = random.poisson(np.exp(rows.x - 1.3))
    model = talglm.fit("y ~ x | a + b + c", rows, family=family, cov="HC0")
    kept = rows[np.all([rows[g].isin(model.fixed_effects[g].index) for g in "abc"], axis=0)]
    x = np.column_stack([kept.x, pd.get_dummies(kept[[*"abc"]].astype(str), dtype=float)])
    is_separated, is_open = by_linear_program(*margins(x, kept.y.to_numpy(), family))
    assert (model.converged, model.separated + model.aliased) == (True, ("x",) * int(is_open[0]))
    assert model._record.statistics.separated_rows == is_separated.sum()
    assert model.n_passes <= 30


@pytest.mark.parametrize("options", [{}, {"cov": "HC0"}, {"cluster_by": "b"}], ids=str)
def test_separation_without_any_slope(options):
    rows = pd.DataFrame({"y": [1, 3, 0, 6, 4, 2], "a": [*"uuuvvv"], "b": [*"ppqqqq"], "time": 2.0})
    with pytest.warns(talglm.SeparationWarning, match="about 1 rows"):
        model = talglm.fit("y ~ 1 | a + b", rows, family="poisson", exposure="time", **options)
    assert_allclose(model.predict(rows), [2, 2, 0, 4, 4, 4], atol=1e-4)


@pytest.mark.parametrize("options", [{"cov": "HC0"}, {"cluster_by": "a"}], ids=str)
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_fit_without_residual_degrees_of_freedom_has_no_robust_errors(family, options):
    rows = pd.DataFrame({"y": [1, 2, 3, 7], "x": [0, 0, 0, 1], "a": [*"uuvv"], "b": [*"pqpq"]})
    model = talglm.fit("y ~ x | a + b", rows, family=family, **options)
    assert (model.converged, model.df_resid, model.se.isna().all()) == (True, 0, True)


def with_a_level_without_events(seed):
    """Return rows in which level c has no events, and columns on which its rows move far with the others."""
    random, n = np.random.default_rng(seed), 200
    level, z = random.integers(3, size=n), random.normal(size=n)
    rows = pd.DataFrame(np.eye(3)[level], columns=[*"abc"]).assign(
        year=random.integers(2008, 2025, n), stamp=1.7e9 + 100 * z, site=random.integers(8, size=n)
    )
    has_event = random.random(n) < special.expit(0.1 * z + 0.5 * np.sin(rows.site))
    return rows.assign(outlying=np.where(level == 2, 1e7 * abs(z), z), y=1 * has_event * (level != 2))


@pytest.mark.parametrize(
    ("terms", "family", "seed"),
    [
        ("0 + a + b + year + I(year**2) + I(year**3)", "binomial", 1),
        ("0 + a + b + stamp", "poisson", 0),
        ("outlying", "binomial", 0),
        ("outlying + (1 | site)", "poisson", 0),
        ("outlying | site", "poisson", 0),
    ],
)
def test_separated_rows_inform_nothing_however_far_the_other_coefficients_move_them(terms, family, seed):
    rows = with_a_level_without_events(seed)
    model = talglm.fit(f"y ~ c + {terms}", rows, family=family)
    rest = talglm.fit(f"y ~ {terms}", rows[rows.c == 0], family=family)
    assert (model.converged, model.separated) == (True, ("c",))
    assert_allclose(model.se.drop("c"), rest.se, rtol=1e-3)
    assert_allclose((model.coef.drop("c") - rest.coef) / rest.se, 0, atol=1e-3)
    assert model.predict(rows[rows.c == 1]).max() < 1e-12


@pytest.mark.parametrize("term", ["c", "C(c)", "C(1 - c)"])
@pytest.mark.parametrize("groups", ["site", "site + year"])
def test_absorbed_effects_are_not_blamed_for_a_level_without_events(term, groups):
    with pytest.warns(talglm.SeparationWarning) as said:
        talglm.fit(f"y ~ {term} | {groups}", with_a_level_without_events(0), family="poisson")
    (warning,) = (each for each in said if each.category is talglm.SeparationWarning)
    assert str(warning.message).startswith(f"No finite estimate for {term}")
