"""Turns the optimiser's state into the little that a checkpoint promises to later releases, and back."""

from dataclasses import replace

from talglm._types import Array
from talglm.formats.saved_fit import RestartPoint
from talglm.optimize.convergence import Convergence
from talglm.optimize.hyperparameters.variances import Variances
from talglm.optimize.objective.objective import Objective
from talglm.optimize.state import State


def restart_point(state: State, estimate: Array | None = None) -> RestartPoint:
    """Return what is promised of the state. `estimate` is the solution's parameters, once there is one.

    Until then the parameters are the last that were accepted, since the trial after them may be no good.
    """
    if estimate is None:
        accepted = state.search.accepted
        estimate = accepted.parameters if accepted else state.search.trial
    variances = state.variances
    return RestartPoint(
        parameters=estimate,
        null_channels=state.null.channels,
        covariances=variances.covariances if variances else (),
        dispersion=variances.dispersion if variances else 1.0,
        log_smoothing=state.smoothing,
        rank=state.rank,
        separation=state.separation,
    )


def state_from(point: RestartPoint, objective: Objective, variances: Variances | None) -> State:
    """Return a state that goes on from the point. `variances` are those that a new fit would begin with.

    The solver's memory is lost, so Newton's method, which needs none, finishes the fit.
    """
    state = State.at(objective, point.parameters, point.null_channels)
    if variances:
        variances = replace(variances, covariances=point.covariances, dispersion=point.dispersion)
    return replace(
        state,
        rank=point.rank,
        separation=point.separation or state.separation,
        variances=variances,
        smoothing=point.log_smoothing,
        convergence=Convergence().final(),
    )
