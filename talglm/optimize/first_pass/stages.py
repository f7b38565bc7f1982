"""A first pass that improves the estimate as it goes, for data that dwarfs the pilot sample.

One Newton step from the pilot leaves an error that does not shrink as the data grows. So the chunks are read
in stages that double. Each adds its quadratic model, taken at the best estimate so far, to those before it.
By themselves those sums give only a start. Corrected by an importance sample, they may end the fit.
"""

from dataclasses import dataclass, replace

import numpy as np

from talglm._types import Array
from talglm.kernels.reducers.derivatives import Derivatives
from talglm.kernels.request import Requests, Stages
from talglm.kernels.sample import ENOUGH_CHUNKS, Sample
from talglm.kernels.sums import Sums, merge
from talglm.optimize.after_pass import Iterate, review_model
from talglm.optimize.convergence import Convergence
from talglm.optimize.correction.corrected_newton import CorrectedNewton
from talglm.optimize.correction.kept_rows import planned
from talglm.optimize.line_search import LineSearch
from talglm.optimize.loop import advanced
from talglm.optimize.objective.data_summary import DataSummary
from talglm.optimize.objective.evaluation import Evaluation
from talglm.optimize.objective.quadratic import QuadraticModel
from talglm.optimize.solver import bounded_newton
from talglm.optimize.state import Problem, State

_LARGEST_SHARE = 1 / 10  # of the rows, in the pilot sample; from a larger one, stages gain little
_GOLDEN = (5**0.5 - 1) / 2
_FLOAT32_ROUNDING = 1e-6
_CHANCE, _FEW_PARAMETERS = 2, 10  # a chi-squared of p degrees of freedom seldom exceeds 2 (p + 10)


@dataclass(frozen=True)
class StagedPass:
    stages: Stages  # a single stage is an ordinary pass
    pilot_share: float  # how much of the data the start rests on
    pilot_chunks: int

    @classmethod
    def of(cls, n_chunks: int, fewest_chunks: int, sample: Sample) -> "StagedPass":
        cuts, pilot_share = [n_chunks], sample.share
        while pilot_share <= _LARGEST_SHARE and (half := cuts[0] // 4 * 2) >= max(
            pilot_share * n_chunks, fewest_chunks
        ):
            cuts.insert(0, half)
        order = np.argsort(np.arange(0.5, n_chunks) * _GOLDEN % 1)  # any first few are spread evenly
        order = order[np.argsort(~np.isin(order, sample.chunks), kind="stable")]  # those are in the cache
        stages = tuple(tuple(sorted(stage.tolist())) for stage in np.split(order, cuts[:-1]))
        return cls(stages, pilot_share, len(sample.chunks))

    @property
    def shares(self) -> tuple[Array, Array]:
        """For each stage, its share of the rows; and the share that its point rests on."""
        shares = np.array([*map(len, self.stages)]) / sum(map(len, self.stages))
        return shares, np.append(self.pilot_share, np.cumsum(shares)[:-1])

    def run(self, fit: Problem, state: State) -> Requests[Iterate]:
        objective, solver, (shares, known) = fit.objective, fit.solver, self.shares
        is_corrected, memory, trial = isinstance(solver, CorrectedNewton), state.memory, state.search.trial
        summing, of_null = objective.summarising, state.null.reducers(objective, trial)
        if is_corrected:  # the worse a stage's point, the more of its rows it keeps
            kept = memory["draw"].share / (shares / known).sum() / known
            memory = {**memory, "draw": replace(memory["draw"], share=float(kept[0]))}
        sums, here = Sums(), None
        for stage, share in enumerate([*known[1:], 1.0], 1):
            request = replace(solver.request(objective, memory), in_float32=not is_corrected)
            asked = Derivatives(objective.layout, trial, request).without_repeats()
            part = yield from objective.reduce([asked, *summing, *of_null], "curvature", self.stages)
            # The derivatives of each stage are for its own point. All other sums simply add up.
            own = Sums({name: part.pop(name) for name in [*part] if asked.is_own(name)})
            sums = merge(sums, part)
            if own:
                summary = DataSummary.of(objective.coordinates, sums)
                latest = Evaluation(objective.for_share(share), asked, own, summary)
                here = latest if here is None else latest.added_to(here) if here.is_valid else here
            if own and here and here.is_valid and stage < len(self.stages):
                trial = self._moved(model := QuadraticModel.of(here), stage)
                if is_corrected:
                    memory = planned(model, memory, float(kept[stage]), is_same_pass=True)
        summary = DataSummary.for_fitting(objective.coordinates, sums)
        assert here
        here = replace(here, objective=objective, sums=sums + here.sums, summary=summary)
        null = state.null.updated(objective, state.search.trial, summary, sums)
        null = replace(null, is_settled=null.is_settled and not objective.family.estimates_theta)
        state = replace(state, summary=summary, null=null, memory=memory, convergence=Convergence())
        if not here.is_valid:  # the line search knows where else to start
            return Iterate(state, state.model(here)).moved(memory={})
        last = Iterate(replace(state, search=LineSearch(here.asked.parameters)), state.model(here))
        objective.note(objective=last.model.value)
        if is_corrected:
            return (yield from _corrected(fit, last))
        step = _newton(last.model, 0.0)
        objective.note(step=last.model.measure(step).decrement)
        return last.moved(search=LineSearch(last.model.parameters + step))

    def _moved(self, model: QuadraticModel, stage: int) -> Array:
        """The best estimate so far."""
        done = sum(map(len, self.stages[:stage]))
        step = _newton(model, model.evaluation.dispersion())  # as in the pilot, rare levels move little
        by_chance = _CHANCE * (len(step) + _FEW_PARAMETERS) * (1 + self.shares[1][stage] / self.pilot_share)
        is_better_spread = done >= max(ENOUGH_CHUNKS, 2 * self.pilot_chunks)
        if not is_better_spread and model.measure(step).decrement ** 2 > by_chance:
            return model.parameters  # these chunks are unlike the rest
        return np.asarray(model.parameters + step)


def _corrected(fit: Problem, here: Iterate) -> Requests[Iterate]:
    """The stages' loss is not that of any one point, so no later trial is compared with it."""
    here = yield from review_model(fit, here)
    if not here.is_open:
        return here.moved(memory={})
    here = yield from advanced(fit, here)
    return here if here.status else here.moved(search=LineSearch(here.state.search.trial))


def _newton(model: QuadraticModel, precision: float) -> Array:
    """No later pass checks this step, so it is damped wherever float32 could have misled it."""
    here = model.evaluation
    curvature = "observed" if here.has("observed") else "expected"
    rounding = _FLOAT32_ROUNDING * np.abs(np.diag(here.curvature(curvature).fixed))
    return bounded_newton(model, curvature, False, rounding + precision * here.magnitudes**2)
