"""One fit, from its encoded rows to its record: find a start, minimise, and work out the standard errors.

`starting.py` plans a new fit, and `restarting.py` one that has a checkpoint. To run the plan of a plain fit
is to call `minimise` in `optimize/loop.py`, which is the place to read next.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from talglm._types import Array
from talglm.data.in_memory.arrays import ArraySource
from talglm.engine.dataset import Dataset
from talglm.engine.reader import Reader
from talglm.fitting import restarting, starting
from talglm.fitting.fit_options import Options
from talglm.fitting.starting import Start
from talglm.formats.checkpoint import CheckpointStore
from talglm.inference.covariance import is_robust
from talglm.inference.laplace_hessian import with_laplace_errors
from talglm.inference.record import Record
from talglm.inference.recording import record_of
from talglm.inference.sandwich import with_leverages
from talglm.kernels.request import Requests
from talglm.kernels.sample import Sample
from talglm.optimize.solution import Solution


class FitJob(NamedTuple):
    """One model that is to be fitted."""

    reader: Reader
    options: Options
    store: CheckpointStore


def solve(job: FitJob, dataset: Dataset) -> Requests[Record]:
    """Fit the job's model, from its checkpoint if it has one."""
    reader, options, store = job
    start = restarting.resumed_start(store, dataset, options)
    if start is None:
        start = yield from starting.new_start(dataset, options)
        if start.objective.n_passes:  # finding it took a whole pass
            restarting.save(store, start, start.plan.state)
    save = partial(restarting.save, store, start)
    fit = _fit(start, options, save, is_from_arrays=isinstance(reader.source, ArraySource))
    return (yield from store.replaying(fit, dataset.replayed))


def refit(
    dataset: Dataset, sample: Sample, options: Options, parameters: Array, *, is_from_arrays: bool
) -> Requests[Record]:
    """Fit a model from parameters that are already near its optimum, with a sample that is at hand."""
    start = yield from starting.start_near_optimum(dataset, options, sample, parameters)
    return (yield from _fit(start, options, lambda *progress: None, is_from_arrays=is_from_arrays))


def _fit(
    start: Start, options: Options, save: Callable[..., None], *, is_from_arrays: bool
) -> Requests[Record]:
    """Find the solution, finish the null model if that still needs passes, and return the model's record."""
    solution = start.solution
    if solution is None:
        solution = yield from _minimise(start, options, save)
    null = yield from solution.null.settled(
        start.objective, solution.point.parameters, solution.summary, options.max_passes
    )
    return (
        yield from record_of(
            start.objective,
            start.solver,
            replace(solution, null=null),
            options.covariance,
            options.penalty,
            options.tol,
            is_from_arrays=is_from_arrays,
        )
    )


def _minimise(start: Start, options: Options, save: Callable[..., None]) -> Requests[Solution]:
    """Run the plan and return its solution. `save` gets the state after each step, and last the solution."""
    last = yield from start.plan.run(save)
    information = "observed" if options.cov == "observed" else "expected"
    solution = Solution.of(last, information, options.max_passes, is_robust(options.covariance))
    solution = with_leverages(solution, last.model, options.covariance)
    if solution.variances and solution.variances.nagq and not solution.trouble:
        solution = yield from with_laplace_errors(solution, solution.without_kinks(last.model))
    if not solution.trouble:  # otherwise a larger budget can go on from the step before
        save(last.state, solution)
    return solution
