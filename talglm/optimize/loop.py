"""The one loop that every solver runs in.

Each turn makes one pass over the data at a trial point, and then goes down a list of actions until one of
them ends the turn. Either the trial was no good, or the fit is finished, or there is a step to a new trial.

A solver brings the fit near the optimum. Newton's method then *closes* it: one pass sums the exact
information, the step from there is taken without checking it, and the standard errors come from that pass.
"""

from collections.abc import Callable

from talglm.kernels.request import Requests
from talglm.optimize.procedure import Iterate, Procedure
from talglm.optimize.solver import result_of
from talglm.optimize.state import Problem, State
from talglm.optimize.turn import advancing, backtracking, looking, separating, stopping, updating

FULL_FIT = Procedure(
    looking.look,
    (
        # Is the trial any good? If not, look again nearer to the last good point.
        backtracking.retry_bad_start,
        backtracking.backtrack,
        # If the pass summed the exact information, bring the model up to date with it.
        updating.update_smoothing,
        updating.check_rank,
        separating.keep_separated_rows_away,
        updating.update_variances,
        # The exact information also gives Newton's step, which says whether the fit is finished.
        stopping.judge_newton_step,
        stopping.stop_outside_radius,
        separating.look_for_separation,
        separating.keep_separated_rows_out_of_reach,
        separating.close_if_nearly_separated,
        stopping.stop_at_optimum,
        stopping.stop_after_last_pass,
        # Otherwise the solver's own step gives the next trial.
        advancing.ask_solver,
        advancing.stop_if_out_of_passes,
        advancing.measure_step,
        advancing.close_if_near,
        advancing.take_step,
    ),
)
"""An exact fit with all its checks. Every other kind of fit has a list of its own, in a file of its own."""


def minimise(
    fit: Problem,
    state: State,
    procedure: Procedure = FULL_FIT,
    *,
    save: Callable[[State], None] = lambda state: None,
) -> Requests[Iterate]:
    """Run the loop from `state`, and return the last iterate, whose status says why it is the last.

    `save` is given the state between each turn and the next.
    """
    while True:
        here = yield from procedure.look(fit, state)
        for action in procedure.actions:
            here = yield from result_of(action(fit, here))
            if not here.is_open:
                break
        if here.status:
            return here
        state = here.state
        del here  # its matrices are not to be held during the next pass
        save(state)
