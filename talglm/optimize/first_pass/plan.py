"""Plans a fit: where it starts, which kind of fit it is, and how its first pass reads the data.

Most fits simply run the loop from their start. Newton's method on tall data can save passes in two ways:
by reading the first pass in stages (`stages.py`), and by keeping rows that correct it (`correction/`).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

from talglm.kernels.request import Requests
from talglm.kernels.sample import Sample
from talglm.optimize.approximate_fit import APPROXIMATE_FIT
from talglm.optimize.convergence import Phase
from talglm.optimize.correction.corrected_fit import CORRECTED_FIT
from talglm.optimize.correction.corrected_newton import CorrectedNewton
from talglm.optimize.first_pass import absorption, budget
from talglm.optimize.first_pass.stages import CorrectedStagedPass, StagedPass
from talglm.optimize.first_pass.start import Given, first_state
from talglm.optimize.firth.firth_fit import FIRTH_FIT, FirthNewton
from talglm.optimize.loop import FULL_FIT, minimise
from talglm.optimize.objective.objective import Objective
from talglm.optimize.procedure import Iterate, Procedure
from talglm.optimize.solver import Solver
from talglm.optimize.state import Problem, State

_STAGE_ROWS_PER_CELL = 4  # of the Hessian; a shorter stage takes hardly longer than the step that follows it
_WIDE = 150  # columns; with more, keeping rows and fitting them costs more than a pass over cached ones
_RARE_LEVEL = 10  # rows of the pilot sample
_PLENTY_OF_PASSES = 10  # for plain Newton steps; with a smaller budget, passes matter more than time
_PASSES_AFTER_STAGES = 2  # must be left for uncorrected stages, whose sums give only a start


@dataclass(frozen=True)
class DataFacts:
    """All that planning needs to know of the data and of how it is read."""

    n_rows: int
    n_chunks: int
    row_bytes: int  # of one encoded row
    n_sharing: int  # the fits that share each read, this one included
    fewest_tasks: int  # that keep all the threads or workers busy
    fits_in_cache: bool  # so that passes decode nothing
    is_segment: bool  # of the data, whose other segments have fits of their own


@dataclass(frozen=True)
class Plan:
    """A fit that is ready to run."""

    fit: Problem
    state: State
    stages: StagedPass | None = None  # if the first pass has them
    first_draw: budget.FirstDraw | None = None  # if the first pass keeps rows

    def run(self, save: Callable[[State], None]) -> Requests[Iterate]:
        """Make the staged pass, if there is one, and then run the loop. Return the last iterate."""
        state = self.state
        if self.stages:
            first = yield from self.stages.run(self.fit, state)
            if first.status:
                return first
            state = first.state
            del first  # its matrices are not to be held during the next pass
            save(state)
        return (yield from minimise(self.fit, state, procedure_for(self.fit.solver), save=save))


@dataclass(frozen=True)
class CachedFit:
    """All that a checkpoint must cache, for a fit to go on exactly as it would have."""

    state: State
    correction: CorrectedNewton | None  # if the plan put it in the place of the fit's solver

    @classmethod
    def of(cls, fit: Problem, state: State) -> "CachedFit":
        """Return what to cache of a fit that has reached this state."""
        state = replace(state, memory=fit.solver.storable(state.memory))
        return cls(state, fit.solver if isinstance(fit.solver, CorrectedNewton) else None)

    def resumed(self, fit: Problem) -> Plan:
        """Return the plan that goes on from here, given the fit with the solver that the user knows."""
        return Plan(replace(fit, solver=self.correction or fit.solver), self.state)


def procedure_for(solver: Solver) -> Procedure:
    """Return the kind of fit that a solver runs in."""
    if isinstance(solver, CorrectedNewton):
        return CORRECTED_FIT
    if isinstance(solver, FirthNewton):
        return FIRTH_FIT
    return FULL_FIT if solver.is_exact else APPROXIMATE_FIT


def start_of(objective: Objective, solver: Solver, sample: Sample, given: Given | None) -> Requests[State]:
    """Return the first state of a fit that is simply to run the loop."""
    if objective.layout.is_absorbed:
        return absorption.first_state(objective, sample, given)
    return first_state(objective, solver, sample, given)


def plan_fit(
    fit: Problem, sample: Sample, given: Given | None, data: DataFacts, *, may_correct: bool, wants_meat: bool
) -> Requests[Plan]:
    """Find the start from the pilot sample and any `given` coefficients, and plan the first pass.

    `may_correct` allows the plan to put `CorrectedNewton` in the place of the fit's solver. `wants_meat` asks
    that it then also give the meat of a sandwich.
    """
    objective = fit.objective
    if objective.layout.is_absorbed:
        state = yield from absorption.first_state(objective, sample, given)
        return Plan(fit, state)
    can_correct = may_correct and _is_worth_correcting(fit, sample, data)
    state = yield from first_state(objective, fit.solver, sample, given, for_meat=can_correct and wants_meat)
    if state.convergence.phase is not Phase.FLOAT32:  # which only Newton's steps on tall data begin with
        return Plan(fit, state)

    fewest_chunks = _fewest_chunks_in_stage(fit, given, data)
    if can_correct:
        corrected_stages = CorrectedStagedPass.of(data.n_chunks, fewest_chunks, sample)
        return (yield from _corrected_plan(fit, state, sample, corrected_stages, data, sums_meat=wants_meat))
    stages = StagedPass.of(data.n_chunks, fewest_chunks, sample)
    if stages.has_several and fit.passes_left > _PASSES_AFTER_STAGES and not objective.family.estimates_theta:
        return Plan(fit, state, stages)
    return Plan(fit, state)


def _is_worth_correcting(fit: Problem, sample: Sample, data: DataFacts) -> bool:
    """Return whether the correction is likely to cost less than the passes that it saves."""
    layout = fit.objective.layout
    if not budget.is_affordable(layout):
        return False
    if not data.fits_in_cache:
        return True
    if data.is_segment:  # a pass for all segments costs less than work on a sample of each one's short blocks
        return False
    if fit.passes_left < _PLENTY_OF_PASSES:
        return True
    # For a wide model it saves one pass of three; or several, if rare levels make Newton's method slow.
    return layout.scaling.width <= _WIDE or sample.rarest_level_rows < _RARE_LEVEL


def _fewest_chunks_in_stage(fit: Problem, given: Given | None, data: DataFacts) -> int:
    """Return the least size of a stage. It is all the chunks if the first pass must not have stages."""
    is_alone = data.n_sharing == 1  # fits that share a read would each want their own stages
    if given is not None or not fit.objective.family.is_eta_unitless or not is_alone:
        return data.n_chunks
    worth_a_step = _STAGE_ROWS_PER_CELL * fit.objective.layout.n_fixed**2 * data.n_chunks // data.n_rows
    return max(data.fewest_tasks, worth_a_step)


def _corrected_plan(
    fit: Problem,
    state: State,
    sample: Sample,
    stages: CorrectedStagedPass,
    data: DataFacts,
    *,
    sums_meat: bool,
) -> Requests[Plan]:
    """Plan a fit whose passes keep rows; or a plain one, if the sample cannot say which rows to keep."""
    # The fits that share reads share the memory for kept rows.
    room = budget.RowBudget(data.n_rows, data.row_bytes * data.n_sharing)
    tol = fit.rule.tol
    first_draw = yield from budget.first_draw(
        fit.objective, state.search.trial, sample, stages, tol, room, sums_meat=sums_meat
    )
    if first_draw is None:
        return Plan(fit, state)
    solver = CorrectedNewton(tol, room.later_share(fit.objective.layout.n_fixed))
    # This pass may be the last, so it cannot be in float32.
    state = replace(state, memory=first_draw.plan, convergence=state.convergence.iterating())
    return Plan(replace(fit, solver=solver), state, stages if stages.has_several else None, first_draw)
