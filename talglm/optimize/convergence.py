"""When a fit is finished.

If the curvature changes by the share c over a Newton step of d standard errors, the step ends about d c / 2
from the optimum, and standard errors that were taken before it are off by the share c / 2. Once both are
within `tol`, that step is taken without another pass to check it.
"""

from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from talglm._types import TINY, Array
from talglm.optimize.linalg.cholesky import ROUNDING
from talglm.optimize.line_search import LineSearch
from talglm.optimize.objective.objective import Objective
from talglm.optimize.objective.quadratic import QuadraticModel, Step

_CHEAP_TOL = 1e-9  # standard errors; what a fit goes on to where passes cost nothing
_PESSIMISM = 10  # so near the optimum, a step's weight_change is this much too high
_ROUNDING_MARGIN = 1e3  # and the estimate of its rounding is this much too low
_DEVIANCE_ACCURACY = 1e-9  # relative
_NEGLIGIBLE = 0.1  # of tol: a step this short ends the fit, even if the curvature is in doubt
_ROUNDING_CHANGE = 1e-10  # of the weights: in a perfect fit such a step is rounding, however many errors long
_SLOW = 0.1  # of the step before; near an optimum, Newton's steps shrink by far more
_AT_ROUNDING = 0.5  # steps within tol that shrink by less than this are only rounding error
_STILL = 1e-3  # a flat step that moves no row's eta by this much is between columns that nearly cancel
_NEAR_LEAST_SQUARES = 100  # times tol: from there its one exact pass would do the solver's work for it
_UNREPRESENTATIVE = 6.0  # standard errors, with the sampling variance; chance exceeds it once in 500 million

_STALL_STEPS = 12  # progress is judged over so many steps
_STALL_SPAN = 3  # by comparing so many at their end with so many at their start
_STALL_RATE = 0.02  # if the steps are sound, the later ones are 50 times shorter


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
    EXACT_EFFECTS = (
        "the random effects fit the rows almost exactly, so rounding hides how they differ from the "
        "coefficients; absorb the groups instead, or simplify the random terms"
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
    """How far a fit has come. It only ever moves down this list."""

    FLOAT32 = "float32"  # the next pass cannot be the last, so its curvature need only give a direction
    ITERATING = "iterating"
    CLOSING = "closing"  # exact Newton steps have taken over from the solver


@dataclass(frozen=True)
class Convergence:
    """The fit's phase; and for an approximate solver, how noisy its estimate is."""

    phase: Phase = Phase.ITERATING
    gradient_variance: Array | None = None  # of the sample that an approximate solver's estimate rests on

    @property
    def is_closing(self) -> bool:
        """Whether Newton's method has taken over from the solver."""
        return self.phase is Phase.CLOSING

    def iterating(self, gradient_variance: Array | None = None) -> "Convergence":
        """Go on with the solver's own steps, in full precision."""
        return Convergence(Phase.ITERATING, gradient_variance)

    def closing(self) -> "Convergence":
        """Hand over to Newton's method."""
        return replace(self, phase=Phase.CLOSING)

    def sampling_covariance(self, model: QuadraticModel) -> Array | None:
        """Return H⁻¹ Var(g) H⁻¹, the covariance of an approximate solver's estimate about the exact one."""
        if self.gradient_variance is None:
            return None
        inverse = model.factor("expected").inverse
        return np.asarray(inverse @ self.gradient_variance @ inverse)

    def status_by_noise(self, model: QuadraticModel, step: Step) -> Status:
        """Return how an approximate fit ends. It has done its job if Newton's step is only sampling noise."""
        sampling = self.sampling_covariance(model) if self.is_closing else None
        if sampling is None:
            return Status.MAX_PASSES
        variance = np.diag(sampling + model.evaluation.dispersion() * model.factor("expected").inverse)
        is_far = (step.direction**2 > _UNREPRESENTATIVE**2 * variance).any()
        return Status.UNREPRESENTATIVE if is_far else Status.CONVERGED


@dataclass(frozen=True)
class Verdict:
    """What Newton's step says of the fit, at a point where the exact information is known."""

    step: Step
    is_reached: bool = False  # taking it ends the fit
    is_flat: bool = False  # it gains nothing, yet seems long: from separation, or columns that nearly cancel
    is_last: bool = False  # there may be no other pass
    largest_move: float = np.inf  # of any row's eta along it, once a search for separation has measured that

    @property
    def is_still(self) -> bool:
        """Whether the step gains nothing and moves no row, so that it only seems long."""
        return self.is_flat and self.largest_move < _STILL


@dataclass(frozen=True)
class StoppingRule:
    """How near to the optimum a fit must end, and how many passes it may take."""

    tol: float  # in standard errors for the coefficients, and as a share for the standard errors
    max_passes: int
    is_cheap: bool = False  # passes cost so little that the fit goes on to rounding error
    # The standard errors that are to be reported move by so many times the share that the weights do.
    sensitivity: float = 0.5

    def expects_last_pass(self, objective: Objective, search: LineSearch, step: Step) -> bool:
        """Return whether the step after this one would end the fit, if they go on shrinking at this rate."""
        before = search.decrements[-1] if search.decrements else 0.0
        rate = min(step.decrement / before, 1.0) if before else 1.0
        next_decrement = rate * step.decrement
        if objective.family.is_quadratic:
            return next_decrement <= _NEAR_LEAST_SQUARES * self.tol
        return next_decrement <= self.tol or _is_within(self.tol, next_decrement, rate * step.weight_change)

    def verdict(self, model: QuadraticModel, search: LineSearch, step: Step, is_last: bool) -> Verdict:
        """Judge Newton's step from a pass that summed the observed information."""
        before = search.decrements[-1] if search.decrements else np.nan
        rate = step.decrement / max(before, TINY)
        slowest_rate = 1.0 if _steps_by_scoring(model) else _AT_ROUNDING
        is_at_rounding = step.decrement <= self.tol and rate >= slowest_rate
        if self._is_reached(model, step, rate, may_stop=is_last or is_at_rounding):
            return Verdict(step, is_reached=True, is_last=is_last)
        is_slow = bool(search.decrements) and not _CHEAP_TOL <= step.decrement <= _SLOW * before
        is_flat = is_slow and step.decrement <= _NEGLIGIBLE * self.tol and step.weight_change > self.tol
        return Verdict(step, is_flat=is_flat, is_last=is_last)

    def _is_reached(self, model: QuadraticModel, step: Step, rate: float, *, may_stop: bool) -> bool:
        """Return whether the step, which is `rate` times as long as the last, ends near enough.

        If `may_stop`, `tol` will do even for cheap passes.
        """
        decrement, change = step.decrement, step.weight_change
        is_damped = model.factor("observed").is_damped and model.penalty.lasso is None
        if is_damped and decrement > _NEGLIGIBLE * self.tol:
            return False
        if self.sensitivity * step.slopes_weight_change > self.tol:
            return False
        error = _relative_error(model, rate)
        # The final loss is the last one less the decrease, and must not be lost in the subtraction.
        decrease = model.decrease(step.direction)
        final_loss = model.evaluation.loss - decrease
        keeps_digits = max(error, ROUNDING) * decrease <= _DEVIANCE_ACCURACY * abs(final_loss)
        is_tiny = decrement <= self.tol or 0 < change <= _ROUNDING_CHANGE
        if not ((keeps_digits or is_tiny) and _is_within(self.tol, decrement, change, error)):
            return False
        if may_stop or not self.is_cheap or model.objective.layout.groups:
            return True
        return _is_within(min(_CHEAP_TOL, self.tol), decrement, change / _PESSIMISM, _ROUNDING_MARGIN * error)


def _steps_by_scoring(model: QuadraticModel) -> bool:
    """Return whether the steps are Fisher's and not Newton's, so that they only shrink at a steady rate."""
    if model.has_kinks and model.is_indefinite:
        return True
    return model.evaluation.asked.by_qr and not model.objective.family.is_canonical


def _relative_error(model: QuadraticModel, rate: float) -> float:
    """Return how far the computed step may be from Newton's true step, as a share of its length."""
    if _steps_by_scoring(model):  # the steps that are still to come add up to rate + rate² + ...
        return max(rate / (1 - rate), 1.0) if rate < 1 else 1.0
    if model.penalty.lasso is not None:  # its step does not come from the factor
        return 0.0
    return model.factor("observed").rounding


def _is_within(tol: float, decrement: float, weight_change: float, error: float = 0.0) -> bool:
    """Return whether a step of these sizes leaves both the standard errors and the estimate within `tol`."""
    return weight_change / 2 <= tol and decrement * (weight_change / 2 + error) <= tol


def has_stalled(search: LineSearch) -> bool:
    """Return whether the steps shrink so slowly that the next pass should sum the exact information.

    A solver without that cannot see collinearity or separation, only slow progress. This can be true after
    12 steps, then 24, 48 and so on, since looking costs a Gram matrix.
    """
    rounds, rest = divmod(len(search.weight_changes), _STALL_STEPS)
    is_due = not rest and rounds.bit_count() == 1
    if not is_due:
        return False
    recent = search.weight_changes[-_STALL_STEPS:]
    return max(recent[-_STALL_SPAN:]) > _STALL_RATE * max(recent[:_STALL_SPAN])
