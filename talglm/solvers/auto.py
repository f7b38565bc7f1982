"""Solvers by name, and the choice among them by cost."""

from typing import Any

from talglm.errors import SpecError, check_choice, suggestion
from talglm.families.base import Family
from talglm.kernels.sample import Sample
from talglm.optimize.first_pass.start import WORTH_SAMPLING
from talglm.optimize.solver import Solver
from talglm.solvers.first_order import BFGS, LBFGS, GradientDescent
from talglm.solvers.fixed_hessian import FixedHessian
from talglm.solvers.leverage import Leverage
from talglm.solvers.newton import IRLS, Newton
from talglm.solvers.sampling import RandIWLS, Subsample
from talglm.solvers.stein import NewtonStein

_ALL: tuple[type[Solver], ...] = (
    NewtonStein, IRLS, Newton, Leverage, RandIWLS, Subsample, FixedHessian, BFGS, LBFGS, GradientDescent,
)  # fmt: skip
SOLVERS = {solver.name: solver for solver in _ALL}

# A Gram matrix costs each row d² and decoding costs it d, so above some d it pays to take more,
# cheaper passes.
_WIDE = 200
_ROWS_PER_COLUMN = 5  # in the sample; with fewer, its covariance is too noisy for Stein's lemma


def solver_of(solver: str | Solver, /, **arguments: Any) -> Solver | None:
    """Return the solver of this name, with these options.

    Return None for "auto", which can be settled only once the model's columns are known.
    """
    if isinstance(solver, Solver):
        return solver
    check_choice("solver", solver, ["auto", *SOLVERS])
    options: list[str] = [] if solver == "auto" else list(SOLVERS[solver].__match_args__)
    for name in arguments:
        if name not in options:
            raise SpecError(f"The solver {solver} has no option {name!r}. {suggestion(name, options)}")
    return None if solver == "auto" else SOLVERS[solver](**arguments)


def cheapest(family: Family, needs: set[str], sample: Sample) -> Solver:
    """Return the solver that "auto" stands for. `needs` is what it must handle for this model."""
    n_dense = len(sample.scaling.dense_at)
    can_sample = sample.share <= WORTH_SAMPLING and sample.n_rows >= _ROWS_PER_COLUMN * n_dense
    if n_dense >= _WIDE and can_sample and needs <= NewtonStein.handles and not family.is_quadratic:
        return NewtonStein()
    return newton_for(family)


def newton_for(family: Family) -> Solver:
    """Return Newton's method under the name that users know: with a canonical link, it is IRLS."""
    return IRLS() if family.is_canonical else Newton()
