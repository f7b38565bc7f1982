"""Sets up a new fit: draws its pilot sample, chooses its solver, and has the optimiser plan the rest."""

from dataclasses import dataclass, replace

import numpy as np

from talglm._types import Array
from talglm.engine.dataset import Dataset
from talglm.engine.pilot_sample import draw_sample
from talglm.fitting import warm_start
from talglm.fitting.fit_options import Options
from talglm.inference.covariance import FROM_MEAT, is_robust
from talglm.kernels.design import ColumnScaling
from talglm.kernels.request import Requests
from talglm.kernels.sample import Sample
from talglm.model.model import Model
from talglm.optimize.convergence import StoppingRule
from talglm.optimize.first_pass.plan import DataFacts, Plan, plan_fit, start_of
from talglm.optimize.first_pass.start import Given
from talglm.optimize.firth.firth_fit import FirthNewton
from talglm.optimize.objective.coordinates import Coordinates
from talglm.optimize.objective.objective import Objective
from talglm.optimize.objective.penalties import ElasticNet, Firth
from talglm.optimize.solution import Solution
from talglm.optimize.solver import Solver
from talglm.optimize.state import Problem
from talglm.solvers.auto import cheapest, newton_for
from talglm.solvers.newton import Newton
from talglm.supported import needs_of

_LEVERAGE_SENSITIVITY = 10.0  # 1 / (1 − leverage), for a leverage of 0.9


@dataclass(frozen=True)
class Start:
    """Where a fit begins, or goes on from."""

    solver: Solver  # as users know it; the plan may run it with the correction
    plan: Plan
    solution: Solution | None = None  # if a checkpoint has it, so that the plan need not be run

    @property
    def objective(self) -> Objective:
        """What the fit minimises."""
        return self.plan.fit.objective


def new_start(dataset: Dataset, options: Options) -> Requests[Start]:
    """Return the start of a fit that has no checkpoint to go on from."""
    encoder = dataset.encoder
    variances = options.first_variances(encoder.encoding, encoder.family)
    sample = yield from _pilot_sample(dataset, options)
    solver = options.solver
    if isinstance(options.penalty, Firth):
        solver = Newton()
    may_correct = solver is None
    if solver is None:
        solver = cheapest(encoder.family, needs_of(options.features(encoder.encoding.spec)), sample)
    fit = problem_for(dataset, options, sample.scaling, solver)
    given = users_start(options, fit.objective.coordinates)
    wants_meat = _wants_meat(dataset, options)
    plan = yield from plan_fit(
        fit, sample, given, _facts(dataset), may_correct=may_correct, wants_meat=wants_meat
    )
    if plan.first_draw:
        kept_bytes = plan.first_draw.share * dataset.n_rows * encoder.row_bytes
        is_last_pass = plan.first_draw.may_end and (wants_meat or not is_robust(options.covariance))
        dataset.scanner.make_room(kept_bytes, is_last_pass=is_last_pass)
    return Start(solver, replace(plan, state=replace(plan.state, variances=variances)))


def start_near_optimum(
    dataset: Dataset, options: Options, sample: Sample, parameters: Array
) -> Requests[Start]:
    """Return the start of a plain fit by Newton's method from these fixed parameters."""
    solver = newton_for(dataset.encoder.family)
    fit = problem_for(dataset, options, sample.scaling, solver)
    with_effects = np.pad(parameters, (0, fit.objective.layout.size - len(parameters)))
    given = Given(with_effects, is_known=np.ones(len(parameters), bool))
    state = yield from start_of(fit.objective, solver, sample, given)
    variances = options.first_variances(dataset.encoder.encoding, dataset.encoder.family)
    return Start(solver, Plan(fit, replace(state, variances=variances)))


def problem_for(dataset: Dataset, options: Options, scaling: ColumnScaling, solver: Solver) -> Problem:
    """Return the optimiser's problem for these rows. The reads made so far count among its passes."""
    coordinates = Coordinates.of(dataset.encoder.encoding, dataset.encoder.family, scaling)
    if isinstance(options.penalty, Firth):
        solver = FirthNewton()
    objective = replace(objective_for(coordinates, options), history=list(dataset.history))
    sensitivity = _sensitivity(options.covariance, objective.family.has_dispersion)
    rule = StoppingRule(options.tol, options.max_passes, dataset.is_small, sensitivity)
    return Problem(objective, solver, rule)


def objective_for(coordinates: Coordinates, options: Options) -> Objective:
    """Return what a fit with these options minimises, before any read."""
    # Firth's penalty depends on the rows, so each turn of its own kind of fit adds it.
    penalty = None if isinstance(options.penalty, Firth) else options.penalty
    return replace(Objective.of(coordinates, penalty).within(options.constraints), seed=options.seed)


def _sensitivity(covariance: str, has_dispersion: bool) -> float:
    """Return about the share by which the standard errors are off, for each share that the weights are.

    A variance has the inverse information once. A sandwich has it twice, and Pearson's statistic moves as
    much as it does. HC2 and HC3 also divide by 1 − leverage, which magnifies the error of a leverage near 1.
    """
    if covariance in ("HC2", "HC3"):
        return _LEVERAGE_SENSITIVITY
    return 1.0 if has_dispersion or is_robust(covariance) else 0.5


def _pilot_sample(dataset: Dataset, options: Options) -> Requests[Sample]:
    """Draw the pilot sample. It is small if it need only give the columns' centres and scales."""
    solver = options.solver
    n_rows = solver.pilot_rows if solver else None
    # An elastic net penalises the levels of `0 + g` one by one, so they cannot absorb the centring.
    may_mix = not isinstance(options.penalty, ElasticNet)
    is_one_step = options.family.is_quadratic and (solver is None or solver.sums_curvature)
    for_start = _wants_meat(dataset, options) or not (is_one_step or dataset.encoder.encoding.absorption)
    return draw_sample(dataset, options.seed, n_rows, may_mix=may_mix, for_start=for_start)


def _wants_meat(dataset: Dataset, options: Options) -> bool:
    """Return whether a corrected pass could give the robust standard errors, and so save a pass."""
    may_correct = options.solver is None and not dataset.is_small and not dataset.encoder.encoding.groups
    return may_correct and options.covariance in FROM_MEAT


def users_start(options: Options, coordinates: Coordinates) -> Given | None:
    """Return the coefficients that `start=` gives, from a model or by name, if it gives any."""
    if isinstance(options.start, Model):
        return warm_start.from_model(options.start._record, coordinates)
    if options.named_start is None:
        return None
    return warm_start.from_names(options.named_start, coordinates)


def _facts(dataset: Dataset) -> DataFacts:
    """Return what the optimiser, which cannot see the dataset, needs to know of it."""
    return DataFacts(
        n_rows=dataset.n_rows,
        n_chunks=len(dataset.chunks),
        row_bytes=dataset.encoder.row_bytes,
        n_sharing=dataset.n_sharing,
        fewest_tasks=dataset.scanner.runner.fewest_tasks,
        fits_in_cache=dataset.fits_in_cache,
        is_segment=dataset.encoder.segment is not None,
    )
