"""When a fit is finished.

If the curvature changes by the share c over a Newton step of d standard errors, the step ends about d c / 2
from the optimum, and standard errors that were taken before it are off by the share c / 2. Once both are
within `tol`, that step is taken without another pass to check it.
"""

from dataclasses import dataclass, replace
from enum import Enum
from typing import NamedTuple

import numpy as np

from talglm._types import Array
from talglm.optimize.linalg.cholesky import ROUNDING
from talglm.optimize.line_search import LineSearch
from talglm.optimize.objective.objective import Objective
from talglm.optimize.objective.quadratic import QuadraticModel, Step

_CHEAP_TOL = 1e-9  # standard errors; what a fit goes on to where passes cost nothing
_PESSIMISM, _ROUNDING_MARGIN = 10, 1e3  # there, weight_change is that far too high, and rounding too low
_DEVIANCE_ACCURACY = 1e-9  # relative
_NEGLIGIBLE = 0.1  # of tol: a step this short ends the fit, even if the curvature is in doubt
_ROUNDING_CHANGE = 1e-10  # of the weights: in a perfect fit such a step is rounding, however many errors long
_SLOW = 0.1  # of the step before; near an optimum, Newton's steps shrink by far more
_AT_ROUNDING = 0.5  # steps within tol that shrink by less than this are only rounding error
_NEAR_LEAST_SQUARES = 100  # times tol: from there its one exact pass would do the solver's work for it
_UNREPRESENTATIVE = 6.0  # standard errors, with the sampling variance; chance exceeds it once in 500 million
_STALL_STEPS, _STALL_SPAN, _STALL_RATE = 12, 3, 0.02  # over 12 sound steps, the last 3 are 50 times shorter


class Status(Enum):
    """Why a fit has ended. The value says why it has not converged."""

    CONVERGED = ""
    ON_BOUNDARY = (
        "the optimum lies on the edge of the link's domain, where standard errors fail; try another link"
    )
    DIVERGING = (
        "the deviance is flat as some coefficients run off to infinity; merge rare levels, or add a penalty"
    )
    DIVERGING_VARIANCE = (
        "the effects of {group!r} fit many rows perfectly, and their variance runs off to infinity; "
        "simplify the random terms, or give random_cov"
    )
    OUTSIDE_RADIUS = "the optimum lies outside the solver's radius; raise it"
    UNREPRESENTATIVE = "the sample does not represent the data; raise sample_size, or use an exact solver"
    NO_DESCENT = "no step lowers the deviance"
    MAX_PASSES = (
        "it used all {passes} passes, and the next step is {decrement:.2g} standard errors long; raise "
        "max_passes"
    )
    MAX_PASSES_WHILE_BACKTRACKING = "it used all {passes} passes; raise max_passes"


class Phase(Enum):
    FLOAT32 = "float32"  # the next pass cannot be the last, so its curvature need only give a direction
    ITERATING = "iterating"
    FINAL_NEWTON = "final Newton"  # exact Newton steps have taken over from the solver


@dataclass(frozen=True)
class Convergence:
    phase: Phase = Phase.ITERATING
    gradient_variance: Array | None = None  # of the sample that an approximate solver's estimate rests on

    @property
    def is_final(self) -> bool:
        return self.phase is Phase.FINAL_NEWTON

    def final(self) -> "Convergence":
        return replace(self, phase=Phase.FINAL_NEWTON)

    def sampling_covariance(self, model: QuadraticModel) -> Array | None:
        """Of an approximate solver's estimate about the exact one: the sandwich H⁻¹ Var(g) H⁻¹."""
        if self.gradient_variance is None:
            return None
        inverse = model.factor("expected").inverse
        return np.asarray(inverse @ self.gradient_variance @ inverse)

    def status_when_stopped(self, model: QuadraticModel, step: Step) -> Status:
        """An approximate solver has done its job if the exact step from here is only sampling noise."""
        if not self.is_final or (sampling := self.sampling_covariance(model)) is None:
            return Status.MAX_PASSES
        variance = np.diag(sampling + model.evaluation.dispersion() * model.factor("expected").inverse)
        is_far = (step.direction**2 > _UNREPRESENTATIVE**2 * variance).any()
        return Status.UNREPRESENTATIVE if is_far else Status.CONVERGED


class Verdict(NamedTuple):
    """On the Newton step from a point where the exact information is known."""

    step: Step
    is_reached: bool = False  # taking it ends the fit
    is_flat: bool = False  # it gains nothing, yet seems long: from separation, or columns that nearly cancel
    is_last: bool = False  # there may be no other pass


@dataclass(frozen=True)
class StoppingRule:
    tol: float
    max_passes: int
    is_cheap: bool = False  # passes cost so little that the fit goes on to rounding error

    def expects_last_pass(self, objective: Objective, search: LineSearch) -> bool:
        """Whether, if the steps go on shrinking at their present rate, the next would end the fit."""
        *_, before, last = 0.0, *search.decrements
        rate = min(last / before, 1.0) if before else 1.0
        if objective.family.is_quadratic:
            return rate * last <= _NEAR_LEAST_SQUARES * self.tol
        return rate * last <= self.tol or _is_within(self.tol, rate * last, rate * search.weight_changes[-1])

    def verdict(self, model: QuadraticModel, search: LineSearch, step: Step, is_last: bool) -> Verdict:
        before = search.decrements[-1] if search.decrements else np.nan
        is_at_rounding = self.tol >= step.decrement >= _AT_ROUNDING * before
        if self._is_reached(model, step, may_stop=is_last or is_at_rounding):
            return Verdict(step, is_reached=True, is_last=is_last)
        is_slow = bool(search.decrements) and not _CHEAP_TOL <= step.decrement <= _SLOW * before
        is_flat = is_slow and step.decrement <= _NEGLIGIBLE * self.tol and step.weight_change > self.tol
        return Verdict(step, is_flat=is_flat, is_last=is_last)

    def _is_reached(self, model: QuadraticModel, step: Step, *, may_stop: bool) -> bool:
        here, factor, (_, decrement, change, _) = model.evaluation, model.factor("observed"), step
        if factor.is_damped and model.penalty.lasso is None and decrement > _NEGLIGIBLE * self.tol:
            return False
        # The step's own relative error. By QR it is Fisher's and not Newton's, and leaves its own order.
        error = 1.0 if here.asked.by_qr and not here.objective.family.is_canonical else factor.rounding
        error, decrease = error * (model.penalty.lasso is None), model.decrease(step.direction)
        # The final loss is the last one less the decrease, and must not be lost in the subtraction.
        keeps_digits = max(error, ROUNDING) * decrease <= _DEVIANCE_ACCURACY * abs(here.loss - decrease)
        is_tiny = decrement <= self.tol or 0 < change <= _ROUNDING_CHANGE
        if not ((keeps_digits or is_tiny) and _is_within(self.tol, decrement, change, error)):
            return False
        if may_stop or not self.is_cheap or here.objective.layout.groups:
            return True
        return _is_within(min(_CHEAP_TOL, self.tol), decrement, change / _PESSIMISM, _ROUNDING_MARGIN * error)


def _is_within(tol: float, decrement: float, weight_change: float, error: float = 0.0) -> bool:
    return weight_change / 2 <= tol and decrement * (weight_change / 2 + error) <= tol


def has_stalled(search: LineSearch) -> bool:
    """A solver without the exact curvature cannot see collinearity or separation, only slow progress.

    It is asked after 12 steps, then 24, 48 and so on, since looking costs a Gram matrix.
    """
    rounds, rest = divmod(len(search.weight_changes), _STALL_STEPS)
    first, last = search.weight_changes[-_STALL_STEPS:][:_STALL_SPAN], search.weight_changes[-_STALL_SPAN:]
    return not rest and rounds.bit_count() == 1 and max(last) > _STALL_RATE * max(first)
