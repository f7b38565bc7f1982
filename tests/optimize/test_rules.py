"""The optimiser's rules, on made-up objectives. No data is read: the tests answer the requests."""

import inspect
from dataclasses import replace

import numpy as np
import pytest

import talglm
from talglm import solvers
from talglm.families import Binomial, NegativeBinomial
from talglm.fitting.fit_options import Options
from talglm.formula.coding.encoding import Encoding
from talglm.formula.spec import Spec
from talglm.kernels.design import ColumnScaling
from talglm.kernels.reducers.derivatives import Derivatives
from talglm.kernels.request import Read, Reply
from talglm.kernels.sums import Largest, Sums
from talglm.optimize.checks.dependence import dependencies
from talglm.optimize.convergence import Status, StoppingRule, has_stalled
from talglm.optimize.hyperparameters.theta import POISSON_LIMIT
from talglm.optimize.linalg.cholesky import Cholesky
from talglm.optimize.line_search import LineSearch
from talglm.optimize.loop import FULL_FIT, minimise
from talglm.optimize.objective.coordinates import Coordinates
from talglm.optimize.objective.data_summary import DataSummary
from talglm.optimize.objective.null import NullModel
from talglm.optimize.objective.objective import Objective
from talglm.optimize.pilot_fit import PILOT_FIT
from talglm.optimize.solution import Solution, last_point
from talglm.optimize.state import Problem, State
from talglm.optimize.turn.looking import look
from talglm.optimize.turn.updating import check_rank
from talglm.solvers.first_order import SecantMemory

ONE = np.ones(1)
SUMMARY = DataSummary(1e3, 1e3, 400, 300, 0, 0, np.array([0, 2, 0, 0]), ONE, (), None, 0, {})


class MadeUp:
    """An objective in one slope, given its value and first two derivatives."""

    def __init__(self, value, slope, curvature, steepness=1.0):
        self.value, self.slope, self.curvature, self.steepness = value, slope, curvature, steepness
        self.asked = []

    def sums(self, asked):
        self.asked.append(asked)
        (b,) = asked.parameters
        sums = Sums(loss=self.value(b), gradient=self.slope(b) * ONE, weight=1e3)
        sums["steepness"] = Largest(self.steepness)
        for name in asked.request.curvatures:
            sums[name, 0, 0] = np.diag([self.curvature(b) / 2, 0])
        if tried := asked.trial_steps:
            sums["trial steps"] = np.array([self.value(b + (k - 1) * tried.step[0]) for k in tried.lengths])
        return sums

    def answer(self, requests):
        reply = None
        try:
            with np.errstate(all="ignore"):
                while True:
                    request = requests.send(reply)
                    (asked,) = request.reducers[0].reducers
                    assert isinstance(asked, Derivatives)
                    reply = Reply(self.sums(asked), Read(request.purpose, True, 1000, 0.0))
        except StopIteration as stop:
            return stop.value

    def minimised(self, start, solver=None, tol=1e-3, max_passes=50, **more):
        fit, state = begun([start], solver, StoppingRule(tol, max_passes, **more))
        last = self.answer(minimise(fit, state))
        return last.status, Solution.of(last, "expected", max_passes)


def begun(start, solver=None, rule=None, family=None):
    family, spec = family or Binomial(), Spec.of("y ~ 0 + x", {}, ["x", "y"], [])
    scaling = ColumnScaling.raw(1, np.zeros(1, int))
    objective = Objective.of(Coordinates.of(Encoding.of(spec, {}, {}, family), family, scaling))
    state = State.at(objective, np.array(start, float))
    state = replace(state, summary=SUMMARY, null=NullModel(np.zeros(1), 1e9, is_settled=True))
    return Problem(objective, solver or solvers.Newton(), rule or StoppingRule(1e-3, 50)), state


def exponential():
    """A Poisson intercept: the minimum is at log 2, with curvature 2,000."""
    return MadeUp(
        lambda b: 1e3 * (np.exp(b) - 2 * b + 9), lambda b: 1e3 * (np.exp(b) - 2), lambda b: 1e3 * np.exp(b)
    )


def test_a_quadratic_takes_one_pass_and_an_unchecked_step():
    objective = MadeUp(lambda b: 50 * (b - 1) ** 2 + 7, lambda b: 100 * (b - 1), lambda b: 100, steepness=0)
    status, solution = objective.minimised(0.0)
    assert (status, len(objective.asked)) == (Status.CONVERGED, 1)
    assert (*solution.point.parameters, solution.point.loss, *solution.inverse[0]) == pytest.approx(
        (1, 7, 0.01)
    )


@pytest.mark.parametrize("tol", [1e-1, 1e-3, 1e-6])
@pytest.mark.parametrize("start", [-6, 0, 5])
def test_the_estimate_and_its_standard_error_end_within_tol(tol, start):
    status, solution = exponential().minimised(start, tol=tol)
    assert status is Status.CONVERGED
    assert abs(solution.point.parameters[0] - np.log(2)) * 2000**0.5 <= tol
    assert (solution.inverse[0, 0] * 2000) ** 0.5 == pytest.approx(1, abs=tol)


def test_cheap_passes_go_on_to_rounding():
    _, solution = exponential().minimised(0.0, tol=0.1, is_cheap=True)
    assert solution.point.parameters[0] == pytest.approx(np.log(2), abs=1e-10)


def test_a_creeping_step_is_lengthened_within_one_pass():
    objective = exponential()
    objective.minimised(30.0)  # plain Newton steps would each move by 1
    assert any(asked.trial_steps for asked in objective.asked)
    assert len(objective.asked) < 15


def test_a_coefficient_without_curvature_moves_a_bounded_way():
    objective = exponential()
    objective.minimised(-20.0, max_passes=2)  # Newton's step would be 10⁹
    assert objective.asked[1].parameters[0] == pytest.approx(3)


def test_an_uphill_trial_goes_back_to_the_parabolas_minimum():
    objective = MadeUp(lambda b: 2 * (b - 0.5) ** 2 + 9, lambda b: 4 * (b - 0.5), lambda b: 1.0)
    objective.minimised(0.0)
    assert [asked.parameters[0] for asked in objective.asked[:3]] == pytest.approx([0, 2, 0.5])


def test_an_optimum_on_the_edge_of_the_domain_is_not_convergence():
    objective = MadeUp(lambda b: (b - 2) ** 2 + 9 if b < 1 else np.nan, lambda b: 2 * (b - 2), lambda b: 2.0)
    status, solution = objective.minimised(0.0)
    assert (status, solution.point.parameters[0]) == (Status.ON_BOUNDARY, pytest.approx(1, abs=0.01))


def test_a_gradient_that_points_uphill_ends_at_the_last_good_point():
    objective = MadeUp(lambda b: 9 + 1e20 * abs(b - 1), lambda b: 1.0, lambda b: 1.0)
    status, solution = objective.minimised(1.0)
    assert (status, solution.point.parameters[0], solution.inverse) == (Status.NO_DESCENT, 1, None)


def test_the_last_pass_of_the_budget_sums_the_information():
    fit, state = begun([0.0], solvers.LBFGS(), StoppingRule(1e-3, 2))
    objective = exponential()
    last = objective.answer(minimise(fit, replace(state, memory=SecantMemory(10 * ONE))))
    assert [bool(asked.request.curvatures) for asked in objective.asked] == [False, True]
    assert "all 2 passes" in Solution.of(last, "expected", 2).trouble


def test_a_saved_state_goes_on_as_the_fit_did():
    (fit, state), saved = begun([3.0]), []
    whole = exponential().answer(minimise(fit, state, save=saved.append))
    assert len(saved) > 2
    for state in saved:
        again = exponential().answer(minimise(begun([3.0])[0], state))
        assert again.model.parameters == whole.model.parameters


def test_an_action_that_ends_the_fit_is_the_last_to_run():
    def give_up(fit, here):
        return here.stopped(Status.NO_DESCENT)

    objective = exponential()
    procedure = FULL_FIT.replacing({check_rank: [check_rank, give_up]})
    last = objective.answer(minimise(*begun([3.0]), procedure))
    assert (last.status, len(objective.asked)) == (Status.NO_DESCENT, 1)
    assert last.state.rank.is_checked
    assert last.verdict is None


def test_a_pilot_fit_finds_the_coefficients_without_any_check():
    last = exponential().answer(minimise(*begun([3.0]), PILOT_FIT))
    assert abs(last_point(last).parameters[0] - np.log(2)) * 2000**0.5 <= 1e-3
    assert not last.state.rank.is_checked


@pytest.mark.parametrize(("slope", "is_frozen"), [(-1.0, True), (1.0, False)])
def test_theta_is_frozen_only_while_it_is_pushed_past_its_limit(slope, is_frozen):
    requests = look(*begun([np.log(POISSON_LIMIT), 0.0], family=NegativeBinomial()))
    next(requests)
    sums = Sums({"loss": 1.0, "gradient": np.array([slope, 0.0]), "null loss": np.nan})
    with pytest.raises(StopIteration) as stop:
        requests.send(Reply(sums, Read("curvature", True, 1000, 0.0)))
    assert stop.value.value.model.frozen.tolist() == [is_frozen, False]


@pytest.mark.parametrize(
    ("steps", "rate", "stalled"),
    [(12, 0.95, True), (12, 0.5, False), (13, 0.95, False), (24, 0.95, True), (36, 0.95, False)],
)
def test_slow_progress_is_looked_into_ever_more_seldom(steps, rate, stalled):
    assert has_stalled(LineSearch(ONE, weight_changes=tuple(rate ** np.arange(steps)))) == stalled


def test_the_later_of_dependent_columns_is_the_aliased_one():
    x = np.random.default_rng(0).normal(size=(50, 4))
    x[:, 2] = 1e6 * (x[:, 0] - 3 * x[:, 1])
    dependent, vectors, _ = dependencies(x.T @ x, np.ones(4, bool))
    assert dependent.tolist() == [False, False, True, False]
    np.testing.assert_allclose(vectors[:, 0], [-1e6, 3e6, 1, 0], atol=1e-6)


def test_cholesky_damps_what_is_indefinite_and_skips_what_is_frozen():
    matrix = np.array([[4.0, 1, 9], [1, 3, 9], [9, 9, 1]])
    assert Cholesky.of(matrix).is_damped
    factor = Cholesky.of(matrix, np.array([False, False, True]))
    assert not factor.is_damped
    np.testing.assert_allclose(factor.inverse, np.pad(np.linalg.inv(matrix[:2, :2]), (0, 1)))


@pytest.mark.parametrize("function", [talglm.fit, talglm.fit_arrays])
def test_the_signature_lists_every_option_with_its_default(function):
    keywords = {
        p.name: p.default for p in inspect.signature(function).parameters.values() if p.kind is p.KEYWORD_ONLY
    }
    assert Options.of(keywords) == Options.of({})
    assert set(keywords) == set(Options.names())
