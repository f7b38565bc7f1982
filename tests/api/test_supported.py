"""The table of combinations: that the manual shows it, and that talglm does as it says."""

import itertools
import re
from pathlib import Path

import pytest
from conftest import make_rows

import talglm
from talglm.solvers.auto import SOLVERS
from talglm.supported import NOT_SUMMARISED, OF_SOLVERS, REFUSED, Feature

MANUAL = (Path(__file__).parents[2] / "docs" / "reference" / "models.md").read_text()
ROWS = make_rows(300).assign(firm=lambda rows: rows.site % 5, site=lambda rows: rows.site % 12)
F = Feature

# How a user asks for each feature of a model: by a part of the formula, or by options.
TERMS = {
    F.SMOOTHS: "+ s(z, k=4)",
    F.OFFSET: "+ offset(log(w))",
    F.RANDOM: "+ (1 | site)",
    F.ABSORBED: "| firm",
}
OPTIONS = {
    F.CLASSES: {"family": "ordinal"},
    F.MULTINOMIAL: {"family": "multinomial"},
    F.THETA: {"family": "negative-binomial"},
    F.PENALTY: {"penalty": talglm.ElasticNet(0.01)},
    F.L1: {"penalty": talglm.ElasticNet(0.01, l1_ratio=1)},
    F.FIRTH: {"penalty": talglm.Firth()},
    F.OTHER_FAMILY: {"family": "quasipoisson"},
    F.CONSTRAINTS: {"bounds": {"x": (-5, 5)}},
    F.OBSERVED: {"cov": "observed"},
    **{F[name]: {"cov": name} for name in ("HC0", "HC1", "HC2", "HC3")},
    F.CLUSTERS: {"cluster_by": "site"},
    F.LIKELIHOOD: {"reml": False},
    F.LAPLACE: {"nagq": 1},
    F.NAMED_SOLVER: {"solver": "newton"},
    F.OTHER_LINK: {"link": "sqrt"},
    F.SAMPLED: {"solver": talglm.solvers.Subsample(sample_size=200)},
}
IMPLIED = {
    F.L1: {F.PENALTY},
    F.LIKELIHOOD: {F.RANDOM},
    F.LAPLACE: {F.RANDOM},
    F.FIRTH: {F.PENALTY},
    F.THETA: {F.OTHER_FAMILY},
    F.CLASSES: {F.OTHER_FAMILY, F.OTHER_LINK},
    F.MULTINOMIAL: {F.CLASSES, F.OTHER_FAMILY, F.OTHER_LINK},
    F.SAMPLED: {F.NAMED_SOLVER},
    F.PATH: {F.L1, F.PENALTY},
}
AFTER_THE_FIT = {
    F.LR_TEST: lambda model, refit: talglm.lr_test(model, refit("x + h")),
    F.SCORE_TEST: lambda model, refit: talglm.score_test(model, model.formula.replace("x", "x + h"), ROWS),
    F.DEVIANCE_TABLE: lambda model, refit: model.drop1(ROWS),
    F.WALD_TEST: lambda model, refit: model.wald_test("x"),
    F.INTERVALS: lambda model, refit: model.predict(ROWS, interval=0.9),
    F.TYPICAL_LEVEL: lambda model, refit: model.predict(ROWS, random_effects=False),
    F.RESIDUALS: lambda model, refit: model.residuals(ROWS),
    F.LORENZ: lambda model, refit: model.lorenz(ROWS),
    F.CALIBRATION_PLOT: lambda model, refit: model.plot_calibration(ROWS, by="x", ax=_axes()),
    F.DOUBLE_LIFT: lambda model, refit: model.calibration(ROWS, against=model),
    F.RATING_TABLE: lambda model, refit: model.rating_table(),
}
WITHOUT_A_FIT = {F.DESIGN_ARRAYS: talglm.design_arrays, F.LEVERAGE_SCORES: talglm.leverage_scores}
OF_A_MODEL = [feature for feature in (*TERMS, *OPTIONS) if feature != F.OTHER_LINK]  # the twin draws links


def _axes():
    from matplotlib.figure import Figure

    return Figure().add_subplot()


def with_implied(features):
    return features.union(*(IMPLIED.get(feature, ()) for feature in features))


def formula_for(features, terms="x"):
    features = with_implied(features)
    response = "grade" if {F.CLASSES, F.MULTINOMIAL} & features else "spread"
    return " ".join([response, "~", terms, *(text for feature, text in TERMS.items() if feature in features)])


def options_for(features):
    options = {"family": "poisson"}
    for feature in features & OPTIONS.keys():
        options |= OPTIONS[feature]
    return options


def attempt(features):
    def fit(terms="x"):
        return talglm.fit(formula_for(features, terms), ROWS, **options_for(features))

    if F.SUMMARIES in features:
        several = talglm.fit_path if F.PATH in features else talglm.fit_many
        return several("spread ~ x", ROWS, summaries="never-made")
    if F.PATH in features:
        return talglm.fit_path(formula_for(features), ROWS, alphas=[0.1], folds=None, **options_for(features))
    for task in features & WITHOUT_A_FIT.keys():
        return WITHOUT_A_FIT[task](formula_for(features), ROWS)
    model = fit()
    return [AFTER_THE_FIT[task](model, fit) for task in features & AFTER_THE_FIT.keys()]


def is_refused(features):
    features = with_implied(features)
    if F.SAMPLED in features and features & OF_SOLVERS.keys():
        return True
    return any(features & set(row.these) and features & set(row.those) for row in REFUSED)


def pairs():
    for first, second in itertools.combinations(OF_A_MODEL, 2):
        if not OPTIONS.get(first, {}).keys() & OPTIONS.get(second, {}).keys():
            yield first, second
    yield from itertools.product(AFTER_THE_FIT, OF_A_MODEL)
    yield F.RATING_TABLE, F.OTHER_LINK
    yield from itertools.product(WITHOUT_A_FIT, TERMS)
    not_of_a_path = (F.PENALTY, F.L1, F.FIRTH, F.LIKELIHOOD)
    yield from ((F.PATH, feature) for feature in OF_A_MODEL if feature not in not_of_a_path)
    yield from ((task, F.SUMMARIES) for task in (F.PATH, F.MANY))  # other models are fitted, if only in full


def test_every_feature_is_tried():
    assert {feature for pair in pairs() for feature in pair} == set(Feature)


@pytest.mark.filterwarnings("ignore:The rating table cannot hold")
@pytest.mark.parametrize("pair", list(pairs()), ids=lambda pair: " with ".join(each.name for each in pair))
def test_a_pair_is_refused_by_the_table_or_works(pair):
    if is_refused(set(pair)):
        with pytest.raises(talglm.SpecError, match=r"^Not supported: |^The solver .* does not support"):
            attempt(set(pair))
    else:
        assert attempt(set(pair)) is not None


def rows_under(heading):
    """Return the cells of the table that begins with this heading, without any backticks."""
    table = re.search(rf"^\| {re.escape(heading)} \|.*?\n\n", MANUAL + "\n", re.DOTALL | re.MULTILINE)[0]
    return [line.replace("`", "").strip("| ").split(" | ") for line in table.strip().splitlines()]


def test_the_manual_has_the_table():
    expected = [["; ".join(row.these), "; ".join(row.those), row.advice] for row in REFUSED]
    assert rows_under("any of these")[2:] == expected


def test_the_manual_says_what_is_not_summarised():
    rows = rows_under("fitted in full")[2:]
    assert {
        feature: reason for features, reason in rows for feature in features.split("; ")
    } == NOT_SUMMARISED


def test_the_manual_says_what_each_solver_handles():
    (_, *features), _, *rows = rows_under("solver")
    assert features == list(OF_SOLVERS)
    found = {name: cells for names, *cells in rows for name in names.split(", ")}
    assert found.pop("auto") == ["yes"] * len(OF_SOLVERS)
    assert found == {
        name: ["yes" if need in solver.handles else "–" for need in OF_SOLVERS.values()]
        for name, solver in SOLVERS.items()
    }
