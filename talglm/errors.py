"""Errors and warnings, and the helpers that word them."""

import contextlib
import difflib
import importlib
import inspect
import numbers
import os
import re
import traceback
import unicodedata
import warnings
from collections.abc import Collection, Iterable, Mapping
from types import FrameType, ModuleType

_SLIP_SIMILARITY = 0.8  # by difflib's ratio: one letter left out of three, or one wrong in five
_LONGEST_NAME = 200  # characters that are compared; difflib takes quadratic time
_RESUMABLE = inspect.CO_GENERATOR | inspect.CO_COROUTINE | inspect.CO_ASYNC_GENERATOR


class TalglmError(Exception):
    """The base of every error that talglm raises on purpose."""

    def __str__(self) -> str:
        # Messages quote names and values from the data, and end up in terminals and logs.
        return "\n".join(map(printable, super().__str__().split("\n")))


class SpecError(TalglmError, ValueError):
    """The formula or an option is wrong, or cannot be honoured."""


class DataError(TalglmError, ValueError):
    """The data, a model file or a checkpoint is absent or wrong."""


class NoRowsError(DataError):
    """No row is left to use."""


class FitError(TalglmError, ValueError):
    """The model has no usable estimate on this data."""


class UnavailableError(TalglmError):
    """The cluster or the storage does not answer. Trying again later may work."""


class CompleteSeparationError(FitError):
    """The predictors classify every row correctly, so that no coefficient is finite."""


class DataWarning(UserWarning):
    """Rows were dropped for missing values, or the data or the formula may not be read as was meant."""


class ConvergenceWarning(UserWarning):
    """The fit stopped before it reached the optimum."""


class SeparationWarning(UserWarning):
    """Some coefficients have no finite estimate."""


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the first caller outside this package."""
    frame: FrameType | None = inspect.currentframe()
    level = 1
    while frame and frame.f_code.co_filename.startswith(os.path.dirname(__file__) + os.sep):
        frame, level = frame.f_back, level + 1
    warnings.warn(printable(message), category, stacklevel=level)


def clear_frames(error: BaseException) -> None:
    """Drop the local variables that an error keeps alive. Its traceback still shows every line."""
    errors, seen = [error], set()
    while errors:
        each = errors.pop()
        seen.add(id(each))
        errors += [other for other in (each.__cause__, each.__context__) if other and id(other) not in seen]
        for frame, _ in traceback.walk_tb(each.__traceback__):
            _clear_with_callers(frame)


def _clear_with_callers(frame: FrameType | None) -> None:
    """Clear a frame that has ended, and its callers, which it keeps alive if it ran on another thread."""
    with contextlib.suppress(RuntimeError):  # at the first one that is still running
        while frame is not None and not _others_may_resume(frame):
            caller = frame.f_back
            frame.clear()
            frame = caller


def _others_may_resume(frame: FrameType) -> bool:
    """Tell whether the frame is another package's generator or coroutine, which clearing would close.

    A worker's error is unpickled inside the coroutine by which Dask's client listens to its scheduler.
    """
    package = str(frame.f_globals.get("__name__")).partition(".")[0]
    return bool(frame.f_code.co_flags & _RESUMABLE) and package != __package__


def printable(text: str) -> str:
    """Return the text with control characters as escapes, and every kind of space as a plain one."""
    if text.isprintable():
        return text
    return "".join(map(_printable_character, text))


def _printable_character(character: str) -> str:
    """Return the character, a plain space for any other space, or else its escape."""
    if character.isprintable():
        return character
    is_space = unicodedata.category(character) == "Zs"
    return " " if is_space else ascii(character)[1:-1]


def listing(names: Iterable[object], most: int = 8) -> str:
    """Return the first few names, and a count of the rest, for a message."""
    texts = [printable(str(name)) for name in names]
    shown = ", ".join(texts[:most])
    return f"{shown} and {len(texts) - most:,} more" if len(texts) > most else shown


def suggestion(name: object, known: Iterable[str]) -> str:
    """Return a sentence with the nearest of the user's own names, such as columns, or with the first few."""
    known = list(known)
    by_lower = {candidate.lower(): candidate for candidate in known}
    nearest = difflib.get_close_matches(str(name).lower()[:_LONGEST_NAME], by_lower, n=1)
    if nearest:
        return f"Did you mean {by_lower[nearest[0]]!r}?"
    return f"Choose from: {listing(known, 12)}." if known else ""


def correction(name: object, choices: Collection[str], advice: Mapping[str, str] | None = None) -> str:
    """Return a sentence on what to write for a function, family or option that talglm does not have.

    Here a similar name is often another model, so only a slip of spelling is corrected. A name with
    other digits (HC4) or with more to it (betabinomial) is no slip. `advice` is for other tools' names.
    """
    typed = _letters(name)
    by_letters = {_letters(choice): choice for choice in choices}
    advised = {_letters(foreign): text for foreign, text in (advice or {}).items()}
    candidates = [known for known in by_letters if _may_be_meant(known, typed)]
    nearest = difflib.get_close_matches(typed, candidates, n=1, cutoff=_SLIP_SIMILARITY)
    for known in (typed, *nearest):
        if known in advised:
            return advised[known]
    if nearest:
        return f"Did you mean {by_letters[nearest[0]]!r}?"
    return f"Choose from: {listing(choices, len(choices))}."


def _may_be_meant(known: str, typed: str) -> bool:
    """Return whether the typed name has the known one's digits, and adds no more to it than a plural's s."""
    has_same_digits = re.findall(r"\d", known) == re.findall(r"\d", typed)
    is_longer_name = known in typed and typed not in (known, known + "s")
    return has_same_digits and not is_longer_name


def _letters(name: object) -> str:
    """Return the name's letters and digits in lower case, so that inverse_gaussian is inverse-gaussian."""
    return re.sub(r"[\W_]", "", str(name)[:_LONGEST_NAME].lower())


def check_choice(
    option: str, value: object, choices: Collection[str], advice: Mapping[str, str] | None = None
) -> None:
    """Raise a SpecError, with a correction, unless the value is one of the choices."""
    if not isinstance(value, str) or value not in choices:
        raise SpecError(f"Unknown {option} {value!r}. {correction(value, choices, advice)}")


def check_number(
    option: str,
    value: object,
    low: float,
    high: float = float("inf"),
    *,
    whole: bool = False,
    exclusive: bool = False,
) -> None:
    """Raise a SpecError unless the value is a finite number from `low` to `high`."""
    if isinstance(value, numbers.Integral if whole else numbers.Real) and not isinstance(value, bool):
        number = float(value)
        is_on_a_bound = number in (low, high) and number != float("inf")
        if low < number < high or (is_on_a_bound and not exclusive):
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
