"""The records for `logging` with which a fit starts and ends. `engine/progress.py` logs the reads between."""

import logging

from talglm.data.source import Source
from talglm.errors import TalglmError, printable
from talglm.families.base import Family
from talglm.formula.spec import Spec
from talglm.inference.record import Record
from talglm.storage import redact

_LOG = logging.getLogger(__name__)
_LONGEST_FORMULA = 200  # characters


def log_start(spec: Spec, family: Family, source: Source) -> None:
    """Log that a fit begins, and of which data. A URL is shown without its credentials."""
    _LOG.info("fitting %s (%s) to %s", _formula(spec), family.name, redact(str(source)))


def log_end(spec: Spec, outcome: Record | TalglmError) -> None:
    """Log the fitted model's size and whether it has converged, or the error that ended the fit."""
    if isinstance(outcome, TalglmError):
        _LOG.info("could not fit %s: %s", _formula(spec), redact(str(outcome)))
        return
    _LOG.info(
        "fitted %s: %s rows, %d coefficients, %d passes of %s, %s",
        _formula(spec),
        f"{outcome.statistics.n_obs:,}",
        len(outcome.coefficients),
        sum(read.is_pass for read in outcome.history),
        outcome.method.solver,
        "not converged" if outcome.method.trouble else "converged",
    )


def log_end_of_path(spec: Spec, n_alphas: int, n_passes: int) -> None:
    """Log that the fits for all the strengths of a penalty have ended."""
    _LOG.info("fitted %s: a path of %d strengths, %d passes", _formula(spec), n_alphas, n_passes)


def log_start_of_many(source: Source) -> None:
    """Log that models begin to share their reads. There may be thousands, so they have no records each."""
    _LOG.info("fitting many models to %s", redact(str(source)))


def log_end_of_many(n_fitted: int, n_failed: int) -> None:
    """Log how many of the models that shared their reads were fitted."""
    _LOG.info("fitted %d of %d models", n_fitted, n_fitted + n_failed)


def _formula(spec: Spec) -> str:
    """Return the formula as one line of limited length."""
    text = printable(spec.formula.text)
    return text if len(text) <= _LONGEST_FORMULA else f"{text[:_LONGEST_FORMULA]}..."
