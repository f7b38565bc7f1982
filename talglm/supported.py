"""What combines with what. Every combination that talglm refuses is in the table here.

A task is described by its features, and is refused if the table has a pair of them.
docs/reference/models.md shows the same table, and a test keeps the two alike.
"""

from collections.abc import Collection, Mapping
from enum import StrEnum
from typing import NamedTuple

from talglm.errors import SpecError, listing
from talglm.families.base import Family
from talglm.formula.spec import Spec
from talglm.inference.record import Record
from talglm.optimize.solver import Solver
from talglm.solvers.auto import SOLVERS


class Feature(StrEnum):
    """Something that a model has, or that is asked of it. The value is its name in a message."""

    RANDOM = "random effects"
    ABSORBED = "absorbed effects"
    SMOOTHS = "smooths"
    OFFSET = "an offset or exposure"
    CLASSES = "classes"
    MULTINOMIAL = "the multinomial family"
    THETA = "an estimated theta"
    OTHER_FAMILY = "a family other than binomial or poisson"
    OTHER_LINK = "a link other than log"
    PENALTY = "a penalty"
    L1 = "an L1 penalty"
    CONSTRAINTS = "bounds or monotone terms"
    FIRTH = "Firth's penalty"
    LAPLACE = "nagq=1"
    OBSERVED = "cov='observed'"
    HC0 = "cov='HC0'"
    HC1 = "cov='HC1'"
    HC2 = "cov='HC2'"
    HC3 = "cov='HC3'"
    CLUSTERS = "cluster_by"
    LIKELIHOOD = "reml=False"
    NAMED_SOLVER = "a named solver"
    SAMPLED = "a fit to a sample"
    SUMMARIES = "summaries"

    PATH = "a path"
    MANY = "fit_many"
    LR_TEST = "lr_test"
    SCORE_TEST = "score_test"
    DEVIANCE_TABLE = "drop1 or anova"
    WALD_TEST = "wald_test"
    INTERVALS = "intervals in predict"
    TYPICAL_LEVEL = "random_effects=False"
    RESIDUALS = "residuals"
    LORENZ = "a Lorenz curve"
    CALIBRATION_PLOT = "plot_calibration with by="
    DOUBLE_LIFT = "against="
    RATING_TABLE = "a rating table"
    DESIGN_ARRAYS = "design_arrays"
    LEVERAGE_SCORES = "leverage_scores"


class Refusal(NamedTuple):
    """A row of the table: none of `these` combines with any of `those`."""

    these: tuple[Feature, ...]
    those: tuple[Feature, ...]
    advice: str


F = Feature
_GROUPS = (F.RANDOM, F.ABSORBED)
_BY_LEVERAGE = (F.HC2, F.HC3)
_ROBUST = (F.HC0, F.HC1, *_BY_LEVERAGE, F.CLUSTERS)
_LIKELIHOOD_TESTS = (F.LR_TEST, F.SCORE_TEST, F.DEVIANCE_TABLE)

REFUSED = (
    Refusal(
        (F.ABSORBED,),
        (F.LAPLACE,),
        "Its errors need the Hessian in every fixed effect, and absorbing leaves those out. Write C(g).",
    ),
    Refusal(
        _GROUPS,
        (F.MULTINOMIAL,),
        "A level has one effect, and adding it to every class changes no probability. Write C(g).",
    ),
    Refusal(
        (F.RANDOM,),
        _ROBUST,
        "A sandwich needs independent scores, and the effects link the rows. They allow for their groups.",
    ),
    Refusal((F.CLASSES,), _BY_LEVERAGE, "A row of several probabilities has no single leverage. Use HC1."),
    Refusal((F.SMOOTHS,), (F.LIKELIHOOD,), "REML chooses the smoothness, and so the variances with it."),
    Refusal((F.OFFSET,), (F.MULTINOMIAL,), "Adding the same to every class changes no probability."),
    Refusal((F.CLUSTERS,), (F.OBSERVED, F.HC0, *_BY_LEVERAGE), "Clusters have their own correction, HC1's."),
    Refusal(
        (F.OBSERVED, *_ROBUST, F.WALD_TEST, F.INTERVALS),
        (F.L1,),
        "Selected estimates are not normal, so such a model has no standard errors.",
    ),
    Refusal((F.FIRTH,), (F.OTHER_FAMILY,), "Its prior would depend on a dispersion or on other parameters."),
    Refusal((F.FIRTH,), (F.RANDOM, F.SMOOTHS), "It is for a model with no other prior. Use ElasticNet."),
    Refusal((F.FIRTH,), (F.ABSORBED,), "It needs the levels that absorbing drops. Write C(g) for the group."),
    Refusal((F.FIRTH,), _ROBUST, "Separated rows have hardly any residual, so a sandwich is too small."),
    Refusal((F.FIRTH,), (F.NAMED_SOLVER,), "It needs leverages, and so has a solver of its own."),
    Refusal((F.PATH,), (F.THETA,), "Theta changes the deviance itself. Give NegativeBinomial(theta)."),
    Refusal((F.PATH,), (F.NAMED_SOLVER,), "A path has a solver of its own."),
    Refusal((F.PATH, F.MANY), (F.SUMMARIES,), "A summary is of one model at its estimate. Use fit."),
    Refusal((F.SCORE_TEST,), (F.RANDOM,), "The variances depend on the terms. Use lr_test or drop1."),
    Refusal(
        _LIKELIHOOD_TESTS,
        (F.PENALTY, F.SMOOTHS),
        "The test needs plain maximum likelihood, and the model is penalised. Use wald_test.",
    ),
    Refusal(
        _LIKELIHOOD_TESTS, (F.CONSTRAINTS,), "Near a bound the statistic is not chi-squared. Test without it."
    ),
    Refusal(_LIKELIHOOD_TESTS, (F.SAMPLED,), "The test needs the exact optimum. Use wald_test."),
    Refusal(
        (F.INTERVALS,),
        (F.RANDOM,),
        "They would leave out the error of each level's effect. Use random_effects=False.",
    ),
    Refusal(
        (F.INTERVALS,),
        (F.ABSORBED,),
        "They would leave out the error of each level's effect. Write C(g) for the group.",
    ),
    Refusal(
        (F.INTERVALS,),
        (F.CLASSES,),
        "A class's probability follows no one linear predictor. Fit a binomial model of that class.",
    ),
    Refusal((F.TYPICAL_LEVEL,), (F.ABSORBED,), "They are not random, and have no mean of zero."),
    Refusal(
        (F.RESIDUALS, F.LORENZ),
        (F.CLASSES,),
        "A class has no size to subtract or to add up. Compare the probabilities by calibration.",
    ),
    Refusal(
        (F.CALIBRATION_PLOT,),
        (F.CLASSES,),
        "Classes have no one mean. Draw each class's part of calibration(data, by=...).",
    ),
    Refusal((F.DOUBLE_LIFT,), (F.CLASSES,), "Classes have no one mean. Compare the scores of evaluate."),
    Refusal((F.RATING_TABLE,), (F.OTHER_LINK,), "Its prediction is no product of factors. Use effects."),
    Refusal(
        (F.DESIGN_ARRAYS, F.LEVERAGE_SCORES),
        _GROUPS,
        "Their effects are no columns of the design. Give a formula without groups.",
    ),
    Refusal((F.DESIGN_ARRAYS,), (F.OFFSET,), "The arrays have no place for an offset."),
)  # fmt: skip

# What `summaries` cannot give, and why. Such a model is not refused, but fitted in full with a warning.
NOT_SUMMARISED: Mapping[Feature, str] = {
    **dict.fromkeys(_GROUPS, "the effects of its groups are too many for a summary of each file"),
    **dict.fromkeys(_BY_LEVERAGE, "HC2 and HC3 need each row's leverage among all the rows"),
    F.CLUSTERS: "clustered errors need the scores of all the rows at the estimate",
    F.FIRTH: "Firth's penalty needs each row's leverage among all the rows",
    F.NAMED_SOLVER: "a solver that you name makes its own passes",
}

# A solver may come from outside the package, so it lists for itself which of these it `handles`.
OF_SOLVERS: Mapping[Feature, str] = {
    F.THETA: "an estimated theta",
    F.CLASSES: "classes",
    F.PENALTY: "quadratic penalties",
    F.L1: "L1 penalties",
    F.CONSTRAINTS: "bounds",
    F.SMOOTHS: "smooths",
    F.RANDOM: "random effects",
    F.ABSORBED: "absorbed effects",
}
COVARIANCES: Mapping[str, Feature] = {
    "observed": F.OBSERVED,
    "HC0": F.HC0,
    "HC1": F.HC1,
    "HC2": F.HC2,
    "HC3": F.HC3,
}


def require_supported(features: Collection[Feature], solver: Solver | None = None) -> None:
    """Raise a SpecError if the table refuses a pair of the features, or if the solver cannot handle one."""
    for refusal in REFUSED:
        these = [each for each in refusal.these if each in features]
        those = [each for each in refusal.those if each in features]
        if these and those:
            raise SpecError(f"Not supported: {these[0]} with {those[0]}. {refusal.advice}")
    needs = needs_of(features)
    if solver is not None and not needs <= solver.handles:
        able = ["auto", *(name for name, other in SOLVERS.items() if needs <= other.handles)]
        lacking = min(needs - solver.handles)
        raise SpecError(f"The solver {solver.name} does not support {lacking}. Choose from: {listing(able)}.")


def why_not_summarised(features: Collection[Feature]) -> str:
    """Return why a model with these features cannot be fitted from summaries, or "" if it can."""
    return next((reason for feature, reason in NOT_SUMMARISED.items() if feature in features), "")


def require_possible(task: Feature, record: Record) -> None:
    """Raise a SpecError if the table refuses this task for the fitted model."""
    method = record.method
    present = {
        F.PENALTY: bool(method.penalty),
        F.L1: method.covariance == "none",
        F.CONSTRAINTS: bool(record.constrained.text),
        F.SAMPLED: not method.is_exact,
    }
    of_method = {feature for feature, is_present in present.items() if is_present}
    require_supported({task, *of_method, *features_of(record.encoding.spec, record.family)})


def features_of(spec: Spec, family: Family) -> set[Feature]:
    """Return the features that a model has through its formula, its roles and its family."""
    formula = spec.formula
    present = {
        F.RANDOM: bool(formula.random),
        F.ABSORBED: bool(formula.absorbed),
        F.SMOOTHS: formula.has_penalised_smooths,
        F.OFFSET: "offset" in spec.roles or "exposure" in spec.roles,
        F.CLASSES: family.has_classes,
        F.MULTINOMIAL: family.has_classes and family.has_intercept,
        F.OTHER_FAMILY: family.name not in ("binomial", "poisson"),
        F.OTHER_LINK: family.link != "log",
        F.THETA: family.estimates_theta,
    }
    return {feature for feature, is_present in present.items() if is_present}


def allows_firth(spec: Spec, family: Family) -> bool:
    """Return whether a model of this formula and family could have Firth's penalty."""
    features = features_of(spec, family)
    return not any(F.FIRTH in refusal.these and features & set(refusal.those) for refusal in REFUSED)


def needs_of(features: Collection[Feature]) -> set[str]:
    """Return what a solver must handle to fit a model with these features."""
    return {need for feature, need in OF_SOLVERS.items() if feature in features}
