"""Runs one draw, and says how it ended."""

import re
import tempfile
import traceback
import warnings
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from unittest import mock

import numpy as np
from scipy import optimize

import talglm
from twin.checks import estimates, mixed, smooths
from twin.checks.catalogue import CHECKS, draw_checks
from twin.checks.pair import MismatchError, Pair, require, store
from twin.checks.separation import check_separation
from twin.drawing.cases import draw
from twin.drawing.dice import Dice
from twin.drawing.entries import ENTRIES
from twin.reference import covariances, determinants, paths
from twin.reference.errors import NoAnswerError
from twin.reference.fit import set_up, solve
from twin.reference.separation import separated
from twin.reference.smoothness import bends_separate

CHECKS_PER_DRAW = (1, 1, 2)  # one of these, since a check costs about as much as the fit
REFUSAL = "Not supported: "  # how an error from the table of combinations begins
ALARMS = (talglm.ConvergenceWarning, talglm.SeparationWarning)


@dataclass
class Outcome:
    seed: int
    status: str = "equal"  # or "refused", "separated", "skipped" or "failed"
    kind: str = ""  # of the refusal, the reason to skip, or the failure
    detail: str = ""
    call: str = ""
    features: dict = field(default_factory=dict)

    def __str__(self):
        again = f"To run it alone: make twin FIRST={self.seed} DRAWS=1"
        return f"Seed {self.seed} {self.status}: {self.kind}\n{self.call}\n{self.detail}\n{again}"


def run(seed):
    outcome = Outcome(seed)
    try:
        with ExitStack() as stack:
            warned = stack.enter_context(warnings.catch_warnings(record=True))
            warnings.simplefilter("always")
            warnings.filterwarnings("error", category=RuntimeWarning, module="talglm")
            case = draw(seed)
            outcome.call, outcome.features = str(case), case.features
            if case.size != "small":
                stack.enter_context(mock.patch("talglm.engine.dataset._SMALL_JOB", 0))
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            outcome.status = compare(case, folder, warned)
    except NoAnswerError as reason:
        outcome.status, outcome.kind = "skipped", str(reason)
    except MismatchError as mismatch:
        outcome.status, outcome.kind, outcome.detail = (
            "failed",
            mismatch.what,
            str(mismatch).partition("\n")[2],
        )
    except Exception as error:
        outcome.status = "refused" if is_refusal(error) else "failed"
        outcome.kind = f"{type(error).__name__}: {gist(error)}"
        outcome.detail = traceback.format_exc(limit=-4)
    return outcome


def gist(error):
    """Return the start of an error's message, without the places and values that differ between draws."""
    message = re.sub(r"^(/|the |partition )[^:]*: ", "", str(error))
    return re.sub(r"'[^']*'|\b\d[\d,.]*", "_", message)[:70]


def is_refusal(error):
    return isinstance(error, talglm.SpecError) and str(error).startswith(REFUSAL)


def compare(case, folder, warned):
    """Return "equal" or "separated", or raise what keeps the draw from being either."""
    data, entry = store(case.source, case.data, folder), ENTRIES[case.entry]
    try:
        model = entry.run(case, data, folder)
    except (talglm.FitError, talglm.DataError, talglm.SpecError) as error:
        if is_refusal(error):
            raise
        return explain(case, error)
    case = smooths.at_smoothness(case, model)
    setup = set_up(case.spec, case.data)
    estimates.check_rows(model, setup, case.data)
    if not case.spec.firth and separated(setup.problem).any():
        if case.spec.is_constrained:
            raise NoAnswerError("the twin knows separation only without constraints")
        check_separation(setup, model, warned)
        return "separated"
    if not model.converged and bends_separate(setup):
        raise NoAnswerError("a smoothness runs to zero as its curve separates the rows, and talglm warns")
    twin = twin_of(case, setup, model)
    alarms = [str(each.message) for each in warned if issubclass(each.category, ALARMS)]
    require(not model.separated, "false separation", str(alarms))
    if not (model.converged or twin.family.is_convex):
        raise NoAnswerError("the loss is not convex, and talglm warns that it found no optimum")
    require(model.converged, "not converged", str(alarms))
    require(not (alarms and entry.is_alone), "false alarm", str(alarms))
    pair = Pair(case, data, folder, model, twin, Dice(case.seed, "checks"))
    estimates.check_estimates(pair)
    if case.spec.random:
        mixed.check_random_effects(pair)
    if case.spec.has_smooth and not case.spec.has_lasso:
        smooths.check_degrees(pair)
    for name in draw_checks(pair, pair.dice.pick(*CHECKS_PER_DRAW)):
        make_check(name, pair)
    return "equal"


def twin_of(case, setup, model):
    """Return the twin's fit, at the model's own variances, which other checks then judge."""
    if case.spec.firth:
        return answer(determinants.with_firth(setup, link_predictions(case, model, setup)))
    # Where the loss is not convex, any local optimum will do.
    near = None if setup.problem.family.is_convex else link_predictions(case, model, setup)
    if case.spec.random:
        return mixed.twin_at_variances(case, model, near)
    twin = answer(setup)
    if near is not None:
        other = twin.nearest(near)
        if not np.isclose(other.deviance, twin.deviance, rtol=1e-9, atol=0):
            return other
    return twin


def link_predictions(case, model, setup):
    if ENTRIES[case.entry].has_formula:
        return model.predict(setup.rows.frame, kind="link").to_numpy()
    return setup.problem.predictors[:, 0] @ model.coef[setup.names].fillna(0) + setup.problem.offsets[:, 0]


def answer(setup):
    """Return the twin's fit, if the model has estimates and standard errors."""
    twin = solve(setup)
    if not setup.spec.has_lasso:
        if twin.df_resid < 0.5:
            raise NoAnswerError("no residual degrees of freedom")
        covariances.covariance(twin)
    return twin


def explain(case, error):
    """Return the status that excuses talglm's error, or raise NoAnswerError; or else raise the error."""
    setup = set_up(case.spec, case.data)
    if isinstance(error, talglm.FitError) and not case.spec.firth and separated(setup.problem).any():
        return "separated"
    if case.spec.is_constrained:
        require_determined(setup, error)
    answer(setup)
    if case.entry == "fit_path":  # it needs a score too
        paths.held_out_deviances(setup, case.spec.penalty.alpha, setup.rows.frame["fold"].to_numpy())
    raise error


def require_determined(setup, error):
    """Raise a NoAnswerError if the constraints are indeed contradictory, or on collinear columns."""
    problem = setup.problem
    if "do not determine" in str(error) and not problem.coordinates.any(axis=1).all():
        raise NoAnswerError("a constrained column is aliased")
    scales = np.abs(problem.limits).max(initial=0) or 1
    nothing = np.zeros(len(setup.parameters))
    if not optimize.linprog(nothing, -problem.rows, -problem.limits / scales, bounds=(None, None)).success:
        raise NoAnswerError("the constraints contradict each other")


def make_check(name, pair):
    """Make one of the drawn checks, and note it among the features if it had an answer to compare."""
    try:
        CHECKS[name].run(pair)
    except NoAnswerError:
        return
    except talglm.SpecError as error:
        if not is_refusal(error):
            raise
        return
    pair.case.features["check"].append(name)
