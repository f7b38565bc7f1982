"""Errors and warnings, and the helpers that word them."""

import difflib
import importlib
import numbers
import os
import warnings
from collections.abc import Collection, Iterable
from types import FrameType, ModuleType


class TalglmError(Exception):
    """The base of every error that talglm raises on purpose."""

    def __str__(self) -> str:
        # Messages quote names and values from the data, and end up in terminals and logs.
        return "\n".join(map(printable, super().__str__().split("\n")))


class SpecError(TalglmError, ValueError):
    """The formula or an option is wrong, or cannot be honoured."""


class DataError(TalglmError, ValueError):
    """The data, a model file or a checkpoint is absent or wrong."""


class FitError(TalglmError, ValueError):
    """The model has no usable estimate on this data."""


class UnavailableError(TalglmError):
    """The cluster or the storage does not answer. Trying again later may work."""


class CompleteSeparationError(FitError):
    """The predictors classify every row correctly, so that no coefficient is finite."""


class DataWarning(UserWarning):
    """Rows were dropped because they have missing values."""


class ConvergenceWarning(UserWarning):
    """The fit stopped before it reached the optimum."""


class SeparationWarning(UserWarning):
    """Some coefficients have no finite estimate."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the first caller outside this package."""
    import inspect

    frame: FrameType | None = inspect.currentframe()
    level = 1
    while frame and frame.f_code.co_filename.startswith(os.path.dirname(__file__) + os.sep):
        frame, level = frame.f_back, level + 1
    warnings.warn(printable(message), category, stacklevel=level)


def printable(text: str) -> str:
    """The text with control characters written as escapes."""
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def listing(names: Iterable[object], most: int = 8) -> str:
    """The first few names, and a count of the rest."""
    texts = [printable(str(name)) for name in names]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most:,} more" if len(texts) > most else "")


def suggestion(name: object, known: Iterable[str]) -> str:
    """A sentence with the known name nearest to a mistyped one, or else with the known names."""
    known = list(known)
    by_lower = {candidate.lower(): candidate for candidate in known}
    nearest = difflib.get_close_matches(str(name).lower()[:200], by_lower, n=1)
    if nearest:
        return f"Did you mean {by_lower[nearest[0]]!r}?"
    return f"Choose from: {listing(known, 12)}." if known else ""


def check_choice(option: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise SpecError(f"Unknown {option} {value!r}. {suggestion(value, choices)}")


def check_number(
    option: str,
    value: object,
    low: float,
    high: float = float("inf"),
    *,
    whole: bool = False,
    exclusive: bool = False,
) -> None:
    """Refuse anything but a finite number from `low` to `high`."""
    if isinstance(value, numbers.Integral if whole else numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if (low < number < high) if exclusive else (low <= number <= high and number != float("inf")):
            return
    if high == float("inf"):
        bounds = f"above {low:g}" if exclusive else f"of at least {low:g}"
    else:
        bounds = f"between {low:g} and {high:g}"
    raise SpecError(f"{option} must be a {'whole ' if whole else ''}number {bounds}, not {value!r}.")


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, which comes with talglm's extra {extra!r}. "
            f'Install it from a clone of talglm with: pip install ".[{extra}]" '
            f'(the requirement is "talglm[{extra}]").'
        ) from error
