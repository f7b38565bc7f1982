"""talglm's model beside the twin's, and how near they must be."""

import tempfile
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

import talglm
from twin.drawing.cases import Case
from twin.drawing.dice import Dice
from twin.drawing.sources import SOURCES
from twin.reference.fit import Fit

# The default `tol` is 0.001: in standard errors for an estimate, and as a share for a standard error. The
# manual allows twice that for tall data's estimates, whose bound is statistical, and for standard errors.
TWICE_TOL = 2e-3
SETTLED = 1e-2  # with nagq=1 the coefficients settle as the variances do, to within ten times `tol`
ROUNDING = 1e-4  # small data's estimates "go on to rounding error"


class MismatchError(AssertionError):
    """talglm's answer is not the twin's. `what` names the quantity, and groups the failures of a run."""

    def __init__(self, what, detail=""):
        super().__init__(f"{what}\n{detail}")
        self.what = what


def require(is_true, what, detail=""):
    if not is_true:
        raise MismatchError(what, detail)


def assert_close(what, found, expected, within):
    """Require each value to be within a distance of its expected one, and NaN just where that is."""
    labels = expected.index if isinstance(expected, pd.Series) else None
    found, expected, within = (np.asarray(each, float) for each in (found, expected, within))
    require(found.shape == expected.shape, f"shape of {what}", f"{found.shape}, not {expected.shape}")
    is_near = (np.abs(found - expected) <= within) | (found == expected)
    is_wrong = ~(is_near | (np.isnan(found) & np.isnan(expected)))
    if is_wrong.any():
        columns = {"talglm": found, "twin": expected, "allowed": np.broadcast_to(within, found.shape)}
        shown = pd.DataFrame({name: values.ravel() for name, values in columns.items()}, labels)
        raise MismatchError(what, shown[is_wrong.ravel()].head(6).to_string(float_format="{:.10g}".format))


def store(source, frame, folder):
    """Return talglm's `data` for a frame, stored in a new folder inside `folder`."""
    return SOURCES[source].store(frame, Path(tempfile.mkdtemp(prefix="data", dir=folder)))


@dataclass(frozen=True)
class Pair:
    case: Case
    data: object  # as talglm was given it
    folder: Path
    model: talglm.Model
    twin: Fit
    dice: Dice

    @property
    def spec(self):
        return self.case.spec

    @cached_property
    def within(self):
        """Return the tolerance of an estimate, in standard errors."""
        if self.spec.nagq:
            return SETTLED
        is_rough = self.spec.firth or self.case.size != "small" or self.twin.problem.is_nearly_collinear
        # Variances and smoothness are searched for only to within `tol`, and the estimates follow them.
        return TWICE_TOL if is_rough or self.spec.has_smooth or self.spec.random else ROUNDING

    @property
    def jointly_within(self):
        """Return the tolerance of a quantity to which the errors of all the coefficients add."""
        return self.within * np.sqrt(len(self.twin.gamma) + 1)
