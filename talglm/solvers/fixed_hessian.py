"""Diamond's method (after Böhning and Minka): one bound on the curvature gives every direction."""

from dataclasses import dataclass

from talglm.kernels.reducers.derivatives import DerivativeRequest
from talglm.optimize.linalg import lbfgs
from talglm.optimize.linalg.cholesky import Cholesky
from talglm.optimize.linalg.schur import MixedFactor
from talglm.optimize.linalg.whitened_factor import WhitenedFactor
from talglm.optimize.line_search import LineSearch
from talglm.optimize.objective.objective import Objective
from talglm.optimize.objective.quadratic import QuadraticModel
from talglm.optimize.solver import Proposal, Solver

_MOST_EXTRAPOLATION = 10.0  # times the last step; its curvature says little further off


@dataclass(frozen=True)
class BoundMemory:
    """The factored bound on the curvature, which the first pass has summed."""

    factor: Cholesky | MixedFactor | WhitenedFactor


@dataclass(frozen=True)
class FixedHessian(Solver[BoundMemory | None]):
    """Factors a bound on the curvature once: X'X / 4 for the logit, or else the curvature at the start.

    The direction is u = bound⁻¹ g, and the step length is g'u / u'Hu.

    >>> solver = FixedHessian()
    """

    name = "fixed-hessian"
    handles = Solver.handles | {"random effects"}

    def storable(self, memory: BoundMemory | None) -> BoundMemory | None:
        """Forget a factor that has pieces with the workers. A resumed fit then sums the bound again."""
        if memory and isinstance(memory.factor, MixedFactor) and memory.factor.coupling.pairs:
            return None
        return memory

    def request(self, objective: Objective, memory: BoundMemory | None) -> DerivativeRequest:
        """Ask for the bound until it is known, and from then on only for the gradient."""
        if memory:
            return DerivativeRequest()
        # Random effects take their scale from the true curvature.
        return DerivativeRequest(frozenset({"bound", "expected"} if objective.layout.groups else {"bound"}))

    def propose(
        self, model: QuadraticModel, search: LineSearch, memory: BoundMemory | None
    ) -> Proposal[BoundMemory | None]:
        """Propose to put the length of the last step right, and to go on from there by the bound."""
        memory = memory or BoundMemory(model.factor("bound"))
        adjustment, gradient = 0.0, model.gradient
        # The true curvature along the last direction is the change of the gradient over it, so this
        # pass already tells the right length, and the gradient there. That saves a pass for each step.
        pairs = lbfgs.remember((), search.secant(model))
        if pairs:
            step, change = pairs[-1]
            further = min(-(gradient @ step) / (step @ change), _MOST_EXTRAPOLATION)
            adjustment = further * step
            gradient = gradient + further * change
        direction = adjustment - memory.factor.solve(gradient)
        if direction @ model.gradient >= 0:  # uphill
            direction = -memory.factor.solve(model.gradient)
        return Proposal(direction, memory)
