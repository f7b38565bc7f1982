"""The fit with Firth's penalty: a full fit whose turns add that penalty to their model.

Its estimate is always finite, so it looks for no separation. Its standard errors are the loss's alone.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from talglm.kernels.reducers.derivatives import DerivativeRequest
from talglm.kernels.request import Requests
from talglm.optimize.convergence import Verdict
from talglm.optimize.firth.determinant import Determinant
from talglm.optimize.line_search import FAR, LineSearch
from talglm.optimize.loop import FULL_FIT
from talglm.optimize.newton_step import newton_direction
from talglm.optimize.objective.blocks import PenalisedBlock, Tilt
from talglm.optimize.objective.objective import Objective
from talglm.optimize.objective.quadratic import QuadraticModel
from talglm.optimize.procedure import Action, Iterate
from talglm.optimize.solver import EXACT, Proposal, Solver
from talglm.optimize.state import Problem
from talglm.optimize.turn import advancing, backtracking, separating, stopping

_MARGIN = 10  # where the penalty cancels most of the loss's curvature, a step may be so many times too short


@dataclass(frozen=True)
class FirthNewton(Solver[Determinant | None]):
    """Newton's method for this kind of fit. It remembers the penalty at the last point that was accepted."""

    name = "newton"
    sums_curvature = True

    @property
    def closing_solver(self) -> Solver:
        """This solver itself, since no other keeps its memory."""
        return self

    def request(self, objective: Objective, memory: Determinant | None) -> DerivativeRequest:
        """Ask for both the expected and the observed information."""
        return DerivativeRequest(EXACT)

    def propose(
        self, model: QuadraticModel, search: LineSearch, memory: Determinant | None
    ) -> Proposal[Determinant | None]:
        """Propose Newton's step.

        Once the penalty is in the model, even a short step is checked, since its curvature is a guess. Other
        lengths are not tried, since a pass gives the penalty only at its own point.
        """
        is_penalised = memory is not None
        direction = newton_direction(model, search)
        return Proposal(direction, memory, is_newton=not is_penalised, is_tested=is_penalised)


def _with_blocks(here: Iterate, *blocks: PenalisedBlock) -> Iterate:
    """Return the iterate whose model has these blocks, in place of any that this turn has added before."""
    model = here.state.model(here.model.evaluation)
    return replace(here, model=replace(model, penalty=model.penalty.plus(*blocks)))


def _add_chord(fit: Problem, here: Iterate) -> Iterate:
    """Add the penalty's rise over the last step, so that the step is judged by the whole objective."""
    before, accepted = here.state.memory, here.state.search.accepted
    if not (before and accepted and here.model.evaluation.is_valid):
        return here
    return _with_blocks(here, before.chord_to(here.model))


def _add_determinant(fit: Problem, here: Iterate) -> Requests[Iterate]:
    """Add the penalty's quadratic model, from a pass of its own, once the optimum is near enough."""
    here = _with_blocks(here)
    if not here.has_information or fit.passes_left <= 0:
        return here
    model, before = here.model, here.state.memory
    if before is None and model.measure(model.newton("expected")).decrement > FAR:
        return here
    determinant = yield from Determinant.at(model, before)
    return _with_blocks(here.noting(memory=determinant), *determinant.blocks(model))


def _judge_step(fit: Problem, here: Iterate) -> Iterate:
    """Let the step end the fit only if the part of it that rests on a guessed curvature is well within tol.

    A step that is as short as that altogether needs no other test. It may still change some weights greatly,
    but only those of rows that carry no information.
    """
    verdict, determinant = here.verdict, here.state.memory
    if verdict is None:
        return here
    is_reached = False
    if determinant and np.array_equal(determinant.parameters, here.model.parameters):
        guessed_share = determinant.curvature_share if verdict.is_reached else 1.0
        is_reached = _MARGIN * guessed_share * verdict.step.decrement <= fit.rule.tol
    return replace(here, verdict=Verdict(verdict.step, is_reached, is_last=verdict.is_last))


def _leaving_the_information(stop: Callable[[Problem, Iterate], Iterate]) -> Action:
    """Return the action that takes the penalty's curvature out of the model again, if it ends the fit.

    The slopes stay, since they decide which bounds hold the estimate.
    """

    def action(fit: Problem, here: Iterate) -> Iterate:
        after, determinant = stop(fit, here), here.state.memory
        if not (after.status and determinant):
            return after
        return _with_blocks(after, Tilt(slice(len(determinant.slopes)), determinant.slopes))

    return action


_STOPS = (stopping.stop_at_optimum, stopping.stop_after_last_pass, advancing.stop_if_out_of_passes)
FIRTH_FIT = FULL_FIT.replacing(
    {
        backtracking.backtrack: [_add_chord, backtracking.backtrack],
        stopping.judge_newton_step: [_add_determinant, stopping.judge_newton_step, _judge_step],
        separating.keep_separated_rows_away: [],
        separating.look_for_separation: [],
        separating.keep_separated_rows_out_of_reach: [],
        separating.close_if_nearly_separated: [],
        **{stop: [_leaving_the_information(stop)] for stop in _STOPS},
    }
)
