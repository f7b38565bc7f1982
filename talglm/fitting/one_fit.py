"""One fit, from its encoded rows to its record: a start or a checkpoint, the minimum, and the errors."""

import json
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from talglm._types import Array
from talglm.data.encode.encoder import Encoder
from talglm.data.in_memory.arrays import ArraySource
from talglm.engine.dataset import Dataset
from talglm.engine.pilot_sample import draw_sample
from talglm.engine.reader import Reader
from talglm.fitting import warm_start
from talglm.fitting.fit_options import Options
from talglm.fitting.restarting import restart_point, state_from
from talglm.formats.checkpoint import CheckpointStore
from talglm.formats.saved_fit import SavedFit
from talglm.formats.varcorr import variances_for
from talglm.inference.covariance import is_robust
from talglm.inference.record import Record
from talglm.inference.recording import record_of
from talglm.kernels.design import ColumnScaling, preload
from talglm.kernels.request import Requests
from talglm.kernels.sample import Sample
from talglm.model.model import Model
from talglm.optimize.convergence import Convergence, Phase, StoppingRule
from talglm.optimize.correction.corrected_newton import CorrectedNewton
from talglm.optimize.first_pass import absorption, budget
from talglm.optimize.first_pass.stages import StagedPass
from talglm.optimize.first_pass.start import Given, first_state
from talglm.optimize.hyperparameters.variances import Variances
from talglm.optimize.loop import minimise
from talglm.optimize.objective.coordinates import Coordinates
from talglm.optimize.objective.objective import Objective
from talglm.optimize.objective.penalties import ElasticNet
from talglm.optimize.solution import Solution
from talglm.optimize.solver import Solver
from talglm.optimize.state import Problem, State
from talglm.solvers.auto import SOLVERS, cheapest, newtons
from talglm.supported import needs_of

_STAGE_ROWS_PER_CELL = 4  # of the Hessian; a shorter stage takes hardly longer than the step that follows it


class FitJob(NamedTuple):
    """One model that is to be fitted."""

    reader: Reader
    options: Options
    store: CheckpointStore


def solve(job: FitJob, dataset: Dataset) -> Requests[Record]:
    """Fit the job's model, from its checkpoint if it has one."""
    (reader, options, store), encoder = job, dataset.encoder
    variances = variances_for(encoder.encoding, encoder.family, options.random_cov)
    if not dataset.is_small:
        preload()
    rule = StoppingRule(options.tol, options.max_passes, dataset.is_small)
    resumed = _resumed(store, dataset, options, rule, variances)
    solver, fit, state, first = resumed or (yield from _start(dataset, options, rule))
    run = _Run(fit, solver, options, store)
    if not resumed:
        assert isinstance(state, State)
        state = replace(state, variances=variances)
        if fit.objective.n_passes:  # the start took a whole pass
            run.save(state)
    requests = run.finish(state, first, is_from_arrays=isinstance(reader.source, ArraySource))
    return (yield from store.replaying(requests, dataset.replayed))


def refit(
    dataset: Dataset, sample: Sample, options: Options, start: Array, *, is_from_arrays: bool
) -> Requests[Record]:
    """An exact fit from parameters that are already near its optimum, with a sample that is at hand."""
    objective = _objective(dataset, sample.scaling, options)
    solver = newtons(dataset.encoder.family)
    state = yield from first_state(objective, solver, sample, Given(start, np.ones(len(start), bool)))
    fit = Problem(objective, solver, StoppingRule(options.tol, options.max_passes, dataset.is_small))
    run = _Run(fit, solver, options, CheckpointStore(None, dict))
    return (yield from run.finish(state, None, is_from_arrays=is_from_arrays))


def _is_of(saved: SavedFit, encoder: Encoder) -> bool:
    """It is not if levels have vanished since, or if an earlier release read the formula as another model."""
    ours, theirs = encoder.encoding.factors, saved.factors
    has_columns = (saved.scaling.width, [*saved.scaling.dense_at]) == (encoder.width, [*encoder.dense_at])
    return has_columns and all(len(ours[name]) == len(theirs[name]) for name in ours.keys() & theirs.keys())


def _objective(dataset: Dataset, scaling: ColumnScaling, options: Options) -> Objective:
    objective = Objective.of(
        Coordinates.of(dataset.encoder.encoding, dataset.encoder.family, scaling), options.penalty
    )
    return replace(objective, seed=options.seed, history=list(dataset.history))


def _size(dataset: Dataset) -> tuple[int, int]:
    """Its rows, and the bytes of one. The fits that share reads share the memory for kept rows."""
    return dataset.n_rows, dataset.encoder.row_bytes * dataset.n_sharing


def _corrected(objective: Objective, dataset: Dataset, options: Options) -> CorrectedNewton:
    share = budget.later_share(objective.layout.n_fixed, *_size(dataset))
    return CorrectedNewton(options.tol, share)


class _Start(NamedTuple):
    solver: Solver  # as users know it; `auto` may run it with the correction
    fit: Problem
    state: State | Solution
    stages: StagedPass | None = None  # of the first pass


def _resumed(
    store: CheckpointStore,
    dataset: Dataset,
    options: Options,
    rule: StoppingRule,
    variances: Variances | None,
) -> _Start | None:
    """Return where the checkpoint's fit goes on from, or None if the fit must begin anew."""
    saved, state = store.saved, store.cached_state
    if saved is None or not _is_of(saved, dataset.encoder):
        return None
    solver, objective = options.solver or SOLVERS[saved.solver](), _objective(dataset, saved.scaling, options)
    if not isinstance(state, State | Solution):  # the cache is of no use
        if not solver.is_exact:  # its estimate depends on its draws, so it must make the same ones again
            return None
        state = state_from(saved.point, objective, variances)
    is_corrected = isinstance(state, State) and "metrics" in state.memory
    method = _corrected(objective, dataset, options) if is_corrected else solver
    return _Start(solver, Problem(objective, method, rule), state)


def _start(dataset: Dataset, options: Options, rule: StoppingRule) -> Requests[_Start]:
    rows = options.solver.pilot_rows if options.solver else None
    # An elastic net penalises the levels of `0 + g` one by one, so they cannot absorb the centring.
    may_mix = not isinstance(options.penalty, ElasticNet)
    is_one_step = options.family.is_quadratic and (options.solver is None or options.solver.sums_curvature)
    for_start = not (is_one_step or dataset.encoder.encoding.absorption)
    sample = yield from draw_sample(dataset, options.seed, rows, may_mix=may_mix, for_start=for_start)
    objective = _objective(dataset, sample.scaling, options)
    needs = needs_of(options.features(objective.coordinates.encoding.spec))
    given = _given(options, objective)
    solver, family = options.solver or cheapest(objective.family, needs, sample), objective.family
    fit = Problem(objective, solver, rule)
    if objective.layout.is_absorbed:
        return _Start(solver, fit, (yield from absorption.first_state(objective, sample, given)))
    state = yield from first_state(objective, solver, sample, given)
    if state.convergence.phase is not Phase.FLOAT32:  # which only Newton's steps on tall data begin with
        return _Start(solver, fit, state)
    n_chunks = len(dataset.chunks)
    worth = _STAGE_ROWS_PER_CELL * objective.layout.n_fixed**2 * n_chunks // dataset.n_rows
    # Fits that share a read would each want their own stages.
    may_move = given is None and family.is_eta_unitless and dataset.n_sharing == 1
    fewest = max(dataset.scanner.runner.fewest_tasks, worth) if may_move else n_chunks
    staged = StagedPass.of(n_chunks, fewest, sample)
    stages = staged if len(staged.stages) > 1 else None
    if options.solver or dataset.is_cached_segment or not budget.is_affordable(objective.layout):
        return _Start(
            solver, fit, state, stages if fit.passes_left > 2 and not family.estimates_theta else None
        )
    draw = yield from budget.first_draw(
        objective, state.search.trial, sample, staged, options.tol, *_size(dataset)
    )
    if draw is None:
        return _Start(solver, fit, state)
    dataset.scanner.make_room(
        draw.memory["draw"].share * dataset.n_rows * dataset.encoder.row_bytes,
        is_last_pass=draw.may_end and not is_robust(options.covariance),
    )
    fit = replace(fit, solver=_corrected(objective, dataset, options))
    return _Start(solver, fit, replace(state, memory=draw.memory, convergence=Convergence()), stages)


def _given(options: Options, objective: Objective) -> Given | None:
    if isinstance(options.start, Model):
        return warm_start.from_model(options.start._record, objective.coordinates)
    named = options.named_start
    return None if named is None else warm_start.from_names(named, objective.coordinates)


@dataclass(frozen=True)
class _Run:
    fit: Problem
    solver: Solver  # as users know it
    options: Options
    store: CheckpointStore

    def save(self, state: State, solution: Solution | None = None) -> None:
        """Write the checkpoint after a step. The last state comes with its solution."""
        objective = self.fit.objective
        encoding = objective.coordinates.encoding
        saved = SavedFit(
            factors=encoding.factors,
            group_levels=encoding.group_levels,
            learnt=json.dumps(encoding.spec.learnt),
            absorption=encoding.absorption,
            scaling=objective.layout.scaling,
            solver=self.solver.name,
            point=restart_point(state, solution.point.parameters if solution else None),
            history=tuple(objective.history),
        )
        self.store.save(saved, solution or state)

    def finish(
        self, state: State | Solution, first: StagedPass | None, *, is_from_arrays: bool
    ) -> Requests[Record]:
        objective, options = self.fit.objective, self.options
        solution = (yield from self._solution(state, first)) if isinstance(state, State) else state
        point, summary = solution.point, solution.summary
        null = yield from solution.null.settled(objective, point.parameters, summary, options.max_passes)
        solution, cov = replace(solution, null=null), options.covariance
        return (
            yield from record_of(
                objective,
                self.solver,
                solution,
                cov,
                options.penalty,
                options.tol,
                is_from_arrays=is_from_arrays,
            )
        )

    def _solution(self, state: State, first: StagedPass | None) -> Requests[Solution]:
        last = (yield from first.run(self.fit, state)) if first else None
        if last and not last.status:
            state, last = last.state, None
            self.save(state)
        last = last or (yield from minimise(self.fit, state, self.save))
        information = "observed" if self.options.cov == "observed" else "expected"
        solution = Solution.of(last, information, self.options.max_passes, is_robust(self.options.covariance))
        if not solution.trouble:  # otherwise a larger budget can go on from the step before
            self.save(last.state, solution)
        return solution
