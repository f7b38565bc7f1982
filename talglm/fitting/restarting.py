"""Saves a fit in its checkpoint after each step, and goes on from there.

The checkpoint promises later releases only a `RestartPoint`. Beside that it caches the optimiser's whole
state, from which the same version goes on exactly as the fit would have.
"""

import json
from dataclasses import replace

from talglm._types import Array
from talglm.data.encode.encoder import Encoder
from talglm.engine.dataset import Dataset
from talglm.engine.session import Session
from talglm.fitting.fit_options import Options
from talglm.fitting.starting import Start, problem_for
from talglm.formats.checkpoint import CheckpointStore
from talglm.formats.saved_fit import RestartPoint, SavedFit
from talglm.formula.spec import Spec
from talglm.optimize.first_pass.plan import CachedFit, Plan
from talglm.optimize.objective.objective import Objective
from talglm.optimize.solution import Solution
from talglm.optimize.state import State
from talglm.solvers.auto import SOLVERS


def checkpoint_for(session: Session, spec: Spec, options: Options) -> CheckpointStore:
    """Return the checkpoint of a fit that is alone in its session. Without the option, it stores nothing."""
    return CheckpointStore(
        options.checkpoint,
        lambda: {"options": options.identity(spec), "data": session.fingerprint(spec.columns)},
    )


def save(store: CheckpointStore, start: Start, state: State, solution: Solution | None = None) -> None:
    """Write the checkpoint after a step. The last state comes with its solution."""
    objective = start.objective
    encoding = objective.coordinates.encoding
    saved = SavedFit(
        factors=encoding.factors,
        group_levels=encoding.group_levels,
        learnt=json.dumps(encoding.spec.learnt),
        absorption=encoding.absorption,
        scaling=objective.layout.scaling,
        solver=start.solver.name,
        point=_restart_point(state, solution.point.parameters if solution else None),
        history=tuple(objective.history),
    )
    store.save(saved, solution or CachedFit.of(start.plan.fit, state))


def resumed_start(store: CheckpointStore, dataset: Dataset, options: Options) -> Start | None:
    """Return where the checkpoint's fit goes on from, or None if the fit must begin anew."""
    saved, cached = store.saved, store.cached_state
    if saved is None or not _has_same_columns(saved, dataset.encoder):
        return None
    solver = options.solver or SOLVERS[saved.solver]()
    fit = problem_for(dataset, options, saved.scaling, solver)
    if isinstance(cached, CachedFit):
        return Start(solver, cached.resumed(fit))
    solution = cached if isinstance(cached, Solution) else None
    if solution is None and not solver.is_exact:
        return None  # its estimate depends on its draws, so it must make the same ones again
    return Start(solver, Plan(fit, _state_at(saved.point, fit.objective, options)), solution)


def _has_same_columns(saved: SavedFit, encoder: Encoder) -> bool:
    """Return whether the checkpoint has this model's columns.

    It may not, if levels have vanished since, or if an earlier release read the formula as another model.
    """
    if saved.scaling.width != encoder.width or list(saved.scaling.dense_at) != list(encoder.dense_at):
        return False
    factors = encoder.encoding.factors
    return all(len(factors[name]) == len(saved.factors[name]) for name in factors if name in saved.factors)


def _restart_point(state: State, estimate: Array | None) -> RestartPoint:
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


def _state_at(point: RestartPoint, objective: Objective, options: Options) -> State:
    """Return a state that goes on from the promised point.

    The solver's memory is lost, so Newton's method, which needs none, finishes the fit.
    """
    state = State.at(objective, point.parameters, point.null_channels)
    variances = options.first_variances(objective.coordinates.encoding, objective.family)
    if variances:
        variances = replace(variances, covariances=point.covariances, dispersion=point.dispersion)
    return replace(
        state,
        rank=point.rank,
        separation=point.separation or state.separation,
        variances=variances,
        smoothing=point.log_smoothing,
        convergence=state.convergence.closing(),
    )
