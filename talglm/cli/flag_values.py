"""From the text of flags to what the library takes: data, families, penalties, solvers and machines."""

import contextlib
import json
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any

import dask

from talglm.api.path_plan import PathPlan
from talglm.data.csv.options import FOREIGN_OPTIONS, OPTIONS, CsvData, read_csv
from talglm.engine import settings
from talglm.errors import SpecError, check_choice, check_number
from talglm.families.base import Family
from talglm.families.catalogue import FAMILIES, family_of
from talglm.optimize.objective.penalties import ElasticNet, Firth
from talglm.optimize.solver import Solver
from talglm.solvers.auto import solver_of
from talglm.storage import Location

Machines = AbstractContextManager[None]
"""A context in which Dask uses the cluster and the settings that the flags ask for."""
Data = list[str] | CsvData

_CSV_WORDS = {"true": True, "false": False, "\\t": "\t", "tab": "\t"}


def data_from(paths: list[str], options: list[str] | None) -> Data:
    """Return the paths, with any options of --csv. Those are read_csv's; the ones for lists may repeat."""
    given: dict[str, Any] = {}
    for option in options or ():
        key, equals, text = option.partition("=")
        key = key.strip().replace("-", "_")
        check_choice("--csv option", key, OPTIONS, FOREIGN_OPTIONS)
        if not equals or (key == "types" and ":" not in text):
            raise SpecError(
                f"--csv takes KEY=VALUE, such as decimal=, or types=postcode:text, not {option!r}."
            )
        if key == "missing":
            given.setdefault(key, []).append(text)
        elif key == "names":
            given.setdefault(key, []).extend(text.split(","))
        elif key == "types":
            column, kind = text.rsplit(":", 1)
            given.setdefault(key, {})[column] = kind
        elif key == "header_line" and text.isdecimal():
            given[key] = int(text)
        else:
            given[key] = _CSV_WORDS.get(text.lower(), text)
    return read_csv(paths, **given) if given else paths


def paths_of(data: Data) -> list[str]:
    """Return the paths that the data was named by."""
    return list(data.paths if isinstance(data, CsvData) else data)


def family_from(name: str, link: str | None, **parameters: float | None) -> Family:
    """Return the family with its parameters, such as --power. Refuse one that belongs to another family."""
    family = family_of(name, link)
    given: dict[str, Any] = {option: value for option, value in parameters.items() if value is not None}
    for option in given:
        if not hasattr(family, option):
            owner = next(other for other, kind in FAMILIES.items() if hasattr(kind, option))
            raise SpecError(f"--{option} is for --family {owner}, and means nothing to {name}.")
    return type(family)(link=family.link, **given)


def penalty_from(
    alpha: float | None, l1_ratio: float | None, standardize: bool, factors: list[str] | None, firth: bool
) -> ElasticNet | Firth | None:
    """Return Firth's penalty, the elastic net, or None. The net's other flags need --alpha."""
    if firth and alpha is not None:
        raise SpecError("--firth and --alpha are two penalties. Give one of them.")
    if alpha is not None:
        return ElasticNet(alpha, l1_ratio or 0.0, standardize, _factors_from(factors))
    is_given = {"--standardize": standardize, "--l1-ratio": l1_ratio is not None, "--factors": factors}
    given = [flag for flag in is_given if is_given[flag]]
    if given:
        raise SpecError(f"{given[0]} needs --alpha, the strength of the penalty.")
    return Firth() if firth else None


def _factors_from(texts: list[str] | None) -> dict[str, Any]:
    """Return the option `factors`. The elastic net refuses a value that is no number."""
    return {term: _number(text) for term, text in _by_term("--factors", texts, "x=0").items()}


def constraints_from(bounds: list[str] | None, monotone: list[str] | None) -> dict[str, Any]:
    """Return the options `bounds` and `monotone`. A limit that is empty or `none` is no limit."""
    limits = {}
    for term, text in _by_term("--bounds", bounds, "x=0,none").items():
        sides = [side.strip() for side in text.split(",")]
        if len(sides) != 2:
            raise SpecError(f"--bounds takes two limits for {term}, such as 0,1 or 0,none, not {text!r}.")
        limits[term] = tuple(None if side.lower() in ("", "none") else _number(side) for side in sides)
    return {"bounds": limits, "monotone": _by_term("--monotone", monotone, "C(band)=increasing")}


def types_from(texts: list[str] | None) -> dict[str, str]:
    """Return the types that `--types` gives, by column."""
    return _by_term("--types", texts, "day=date")


def _by_term(flag: str, texts: list[str] | None, example: str) -> dict[str, str]:
    """Return the values of a repeated TERM=VALUE. The last = parts them, since a term may have others."""
    values: dict[str, str] = {}
    for text in texts or ():
        term, _, value = (part.strip() for part in text.rpartition("="))
        if not term:
            raise SpecError(f"{flag} takes a term and its value, such as {example}, not {text!r}.")
        if term in values:
            raise SpecError(f"{flag} is given twice for {term}.")
        values[term] = value
    return values


def _number(text: str) -> float | str:
    """Return the number that the text spells, or else the text, for the library to refuse."""
    try:
        return float(text)
    except ValueError:
        return text


def solver_from(name: str, options: list[str]) -> Solver | str:
    """Return the solver with the arguments of --solver-option, or "auto"."""
    arguments: dict[str, Any] = {}
    for option in options:
        key, equals, text = (part.strip() for part in option.partition("="))
        if not equals:
            raise SpecError(f"--solver-option takes KEY=VALUE, such as rank=10, not {option!r}.")
        arguments[key.replace("-", "_")] = _literal(text)
    return solver_of(name, **arguments) or "auto"


def _literal(text: str) -> Any:
    """Return the number, boolean or None that the text spells, or else the text. 1e5 is a whole number."""
    try:
        value = json.loads(text.lower().replace("none", "null").replace("_", ""))
    except ValueError:
        return text
    return int(value) if isinstance(value, float) and value.is_integer() else value


def clusters_from(columns: list[str] | None) -> str | list[str] | None:
    """Return the option `cluster_by`. One flag stays text, since it may hold both clusterings as a + b."""
    if not columns:
        return None
    return columns[0] if len(columns) == 1 else columns


def plan_from(
    l1_ratio: float,
    alphas: str,
    folds: str,
    fold_by: str | None,
    standardize: bool,
    factors: list[str] | None,
) -> PathPlan:
    """Return a path's plan. --alphas is a count or a list, and --folds a count, an expression or none."""
    return PathPlan.of(
        l1_ratio, _strengths_from(alphas), _folds_from(folds), fold_by, standardize, _factors_from(factors)
    )


def _strengths_from(text: str) -> int | list[float]:
    """Return the count or the list of strengths that --alphas gives."""
    if text.strip().isdecimal():
        return int(text)
    try:
        return [float(part) for part in text.rstrip(", ").split(",")]
    except ValueError:
        raise SpecError(f"--alphas takes a count, or strengths such as 0.1,0.01, not {text!r}.") from None


def _folds_from(text: str) -> int | str | None:
    """Return the option `folds` that --folds gives."""
    if text.strip().isdecimal():
        return int(text)
    return None if text.lower() == "none" else text


@contextlib.contextmanager
def machines_from(
    scheduler: str | None,
    workers: int | None,
    timeout: str | None,
    cache: str | None = None,
    disk: str | None = None,
) -> Iterator[None]:
    """Within the block, run on the scheduler's cluster, on new local workers, or else on threads."""
    if scheduler is not None and workers is not None:
        raise SpecError("Give --scheduler or --workers, not both.")
    if workers is not None:
        check_number("--workers", workers, 1, whole=True)
    chosen = {"talglm.timeout": timeout, "talglm.cache": cache, "talglm.disk": disk}
    with dask.config.set({key: value for key, value in chosen.items() if value is not None}):
        # Reading the settings refuses a bad value now, and not after the first pass.
        settings.timeout_seconds()
        settings.cache_bytes()
        settings.disk_bytes()
        if scheduler is None and workers is None:
            yield
            return
        from talglm.engine.connecting import connect  # which imports distributed, and so is slow

        with connect(scheduler, workers):
            yield


def output_file(flag: str, path: str | None, *others: str | None) -> Location | None:
    """Return a file that will be written after the work, once it is known to be writable.

    `others` are the command's other files, which it must not overwrite.
    """
    if path is None:
        return None
    target = Location.of(path)
    target.check_writable()
    if any(target == Location.of(other) for other in others if other):
        raise SpecError(f"{flag} {target} is also another of this command's files. Choose another path.")
    return target
