"""A first pass that improves the estimate as it goes, for data that dwarfs the pilot sample.

One Newton step from the pilot leaves an error that does not shrink as the data grows. So the chunks are read
in *stages* that double. Each adds its quadratic model, taken at the best estimate so far, to those before it.
By themselves those sums give only a start. Corrected by an importance sample, they may end the fit.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from talglm._types import Array
from talglm.kernels.design import DesignReducer
from talglm.kernels.reducers.derivatives import DerivativeRequest, Derivatives
from talglm.kernels.request import Requests, Stages
from talglm.kernels.sample import ENOUGH_CHUNKS, Sample
from talglm.kernels.sums import Sums, merge
from talglm.optimize.correction.corrected_fit import CORRECTED_FIT
from talglm.optimize.correction.kept_rows import DrawPlan
from talglm.optimize.line_search import LineSearch
from talglm.optimize.newton_step import bounded_newton
from talglm.optimize.objective.data_summary import DataSummary
from talglm.optimize.objective.evaluation import Evaluation
from talglm.optimize.objective.quadratic import QuadraticModel
from talglm.optimize.procedure import Iterate, run_actions
from talglm.optimize.solver import result_of
from talglm.optimize.state import Problem, State
from talglm.optimize.turn.advancing import ask_solver
from talglm.optimize.turn.updating import review_model

_LARGEST_SHARE = 1 / 10  # of the rows, in the pilot sample; from a larger one, stages gain little
_GOLDEN = (5**0.5 - 1) / 2
_FLOAT32_ROUNDING = 1e-6

# A chi-squared of p degrees of freedom seldom exceeds 2 (p + 10).
_CHANCE = 2
_FEW_PARAMETERS = 10


@dataclass(frozen=True)
class StagedPass:
    """A first pass in stages whose curvature is in float32. It gives the loop a better start."""

    stages: Stages  # a single stage is an ordinary pass
    pilot_share: float  # how much of the data the start rests on
    pilot_chunks: int

    @classmethod
    def of(cls, n_chunks: int, fewest_chunks: int, sample: Sample) -> Self:
        """Deal the chunks into stages that double, from one as large as the sample and `fewest_chunks`."""
        ends = [n_chunks]
        while sample.share <= _LARGEST_SHARE:
            half = ends[0] // 4 * 2
            if half < max(sample.share * n_chunks, fewest_chunks):
                break
            ends.insert(0, half)
        order = np.argsort(np.arange(0.5, n_chunks) * _GOLDEN % 1)  # any first few are spread evenly
        order = order[np.argsort(~np.isin(order, sample.chunks), kind="stable")]  # those are in the cache
        stages = tuple(tuple(sorted(stage.tolist())) for stage in np.split(order, ends[:-1]))
        return cls(stages, sample.share, len(sample.chunks))

    @property
    def has_several(self) -> bool:
        """Whether there is more than one stage."""
        return len(self.stages) > 1

    @property
    def shares(self) -> Array:
        """Each stage's share of the rows."""
        sizes = np.array([len(stage) for stage in self.stages])
        return np.asarray(sizes / sizes.sum())

    @property
    def known_shares(self) -> Array:
        """For each stage, the share of the rows from which its point was estimated."""
        return np.append(self.pilot_share, np.cumsum(self.shares)[:-1])

    def run(self, fit: Problem, state: State) -> Requests[Iterate]:
        """Make the pass, and return an iterate that either ends the fit or has the loop's first state."""
        objective = fit.objective
        evaluation, memory = yield from self._read(fit, state)
        null = state.null.updated(objective, state.search.trial, evaluation.summary, evaluation.sums)
        if objective.family.estimates_theta:  # which has moved since the null model's sums were asked for
            null = replace(null, is_settled=False)
        state = replace(
            state, summary=evaluation.summary, null=null, convergence=state.convergence.iterating()
        )
        model = state.model(evaluation)
        if not evaluation.is_valid:  # the line search knows where else to start
            return Iterate(state, model).moved(memory=None)
        objective.note(objective=model.value)
        here = Iterate(replace(state, search=LineSearch(model.parameters), memory=memory), model)
        return (yield from result_of(self._step_from(fit, here)))

    def _read(self, fit: Problem, state: State) -> Requests[tuple[Evaluation, Any]]:
        """Read every stage. Return the sum of their quadratic models, and the solver's memory after them."""
        objective = fit.objective
        trial = state.search.trial
        memory = self._first_memory(state)
        other_reducers: list[DesignReducer] = [*objective.summarising, *state.null.reducers(objective, trial)]
        totals = Sums()
        so_far: Evaluation | None = None
        for n_read, share_read in enumerate([*self.known_shares[1:], 1.0], 1):
            asked = Derivatives(objective.layout, trial, self._request(fit, memory)).without_repeats()
            sums = yield from objective.reduce([asked, *other_reducers], "curvature", self.stages)
            # The derivatives of each stage are for its own point. All other sums simply add up.
            derivatives = Sums({name: sums.pop(name) for name in list(sums) if asked.is_own(name)})
            totals = merge(totals, sums)
            if not derivatives:  # the stage has no rows
                continue
            summary = DataSummary.of(objective.coordinates, totals)
            latest = Evaluation(objective.for_share(share_read), asked, derivatives, summary)
            if so_far is None:
                so_far = latest
            elif so_far.is_valid:
                so_far = latest.added_to(so_far)
            if so_far.is_valid and n_read < len(self.stages):
                model = QuadraticModel.of(so_far)
                trial = self._best_estimate(model, n_read)
                memory = self._next_memory(state, memory, model, n_read)
        summary = DataSummary.for_fitting(objective.coordinates, totals)
        assert so_far
        return replace(so_far, objective=objective, sums=totals + so_far.sums, summary=summary), memory

    def _best_estimate(self, model: QuadraticModel, n_read: int) -> Array:
        """Return the point for the next stage, given the model of the `n_read` stages before it."""
        step = _newton(model, model.evaluation.dispersion())  # as in the pilot, rare levels move little
        chunks_read = sum(map(len, self.stages[:n_read]))
        is_better_spread = chunks_read >= max(ENOUGH_CHUNKS, 2 * self.pilot_chunks)
        by_chance = (
            _CHANCE * (len(step) + _FEW_PARAMETERS) * (1 + self.known_shares[n_read] / self.pilot_share)
        )
        if not is_better_spread and model.measure(step).decrement ** 2 > by_chance:
            return model.parameters  # these chunks are unlike the rest
        return np.asarray(model.parameters + step)

    # A corrected pass differs in the four methods below.

    def _request(self, fit: Problem, memory: Any) -> DerivativeRequest:
        """Return what a stage sums."""
        return replace(fit.solver.request(fit.objective, memory), in_float32=True)

    def _first_memory(self, state: State) -> Any:
        """Return the solver's memory for the first stage, given the state before the pass."""
        return state.memory

    def _next_memory(self, state: State, memory: Any, model: QuadraticModel, stage: int) -> Any:
        """Return the solver's memory for a later stage, given the model of those before it."""
        return memory

    def _step_from(self, fit: Problem, here: Iterate) -> Iterate | Requests[Iterate]:
        """Step from the stages' model. Its loss is no one point's, so the next trial counts as a start."""
        step = _newton(here.model, 0.0)
        fit.objective.note(step=here.model.measure(step).decrement)
        return here.moved(search=LineSearch(here.model.parameters + step))


@dataclass(frozen=True)
class CorrectedStagedPass(StagedPass):
    """A first pass in stages that each keep some rows, for `CorrectedNewton`. It may end the fit."""

    def _kept_share(self, whole_pass: DrawPlan, stage: int) -> float:
        """Return the share of a stage's rows to keep. The worse its point, the more it keeps."""
        known = self.known_shares
        return float(whole_pass.draw.share / (self.shares / known).sum() / known[stage])

    def _request(self, fit: Problem, memory: DrawPlan) -> DerivativeRequest:
        return fit.solver.request(fit.objective, memory)

    def _first_memory(self, state: State) -> DrawPlan:
        whole_pass: DrawPlan = state.memory
        return whole_pass.with_share(self._kept_share(whole_pass, 0))

    def _next_memory(self, state: State, memory: DrawPlan, model: QuadraticModel, stage: int) -> DrawPlan:
        return memory.for_next_stage(model, self._kept_share(state.memory, stage))

    def _step_from(self, fit: Problem, here: Iterate) -> Requests[Iterate]:
        """Check the rank, and go to the minimum of the corrected loss as the loop would."""
        here = yield from review_model(fit, here)
        if not here.is_open:
            return here.moved(memory=None)
        here = yield from run_actions(CORRECTED_FIT.actions_from(ask_solver), fit, here)
        return here if here.status else here.moved(search=LineSearch(here.state.search.trial))


def _newton(model: QuadraticModel, precision: float) -> Array:
    """Return Newton's step, under a prior of this precision on how far each coefficient moves eta.

    No later pass checks this step, so it is also damped wherever float32 could have misled it.
    """
    evaluation = model.evaluation
    curvature = "observed" if evaluation.has("observed") else "expected"
    rounding = _FLOAT32_ROUNDING * np.abs(np.diag(evaluation.curvature(curvature).fixed))
    return bounded_newton(model, curvature, False, rounding + precision * evaluation.magnitudes**2)
