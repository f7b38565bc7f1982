"""The commands that fit many models: `path`, and `fit --by`."""

import contextlib
import hashlib
import json
import time
from collections import Counter
from typing import Any
from urllib.parse import quote

import pandas as pd

from talglm.api.fit_many import Models, fit_many
from talglm.api.fit_path import path_of
from talglm.api.path_plan import PathPlan
from talglm.cli.actions import facts, refusal, write_model
from talglm.cli.flag_values import Data, Machines, output_file, paths_of
from talglm.cli.outcome import Outcome
from talglm.errors import FitError, SpecError, listing, printable
from talglm.formats import model_file
from talglm.formula.expressions.levels import label
from talglm.model.describe import coefficient_tables
from talglm.model.model import Model
from talglm.model.path import Path
from talglm.model.present.table_files import table_bytes
from talglm.storage import Location

_LONGEST_NAME = 120  # characters of a level in a file's name
_HASH_CHARACTERS = 12  # that tell apart names which were cut short, or differ only in case
_MOST_REPORTED = 20  # failures; Airflow's XCom must stay small


def fit_by(
    outcome: Outcome,
    formula: str,
    data: Data,
    by: str,
    options: dict[str, Any],
    machines: Machines,
    out: str | None,
    *,
    strict: bool,
    exponentiate: bool,
) -> None:
    """Fit a model for each value of `by`. Those that succeed are written, even if others fail."""
    started = time.perf_counter()
    folder = None if out is None else Location.of(out)
    if exponentiate:
        coefficient_tables.check_ratios(options["family"])
    inputs = (Location.of(path) for path in (*paths_of(data), options["checkpoint"]) if path)
    if folder and any(f"{location}/".startswith(f"{folder}/") for location in inputs):
        raise SpecError(f"--out {folder} holds the data or the checkpoint. Choose another folder.")
    with folder.replacing_folder("models") if folder else contextlib.nullcontext() as draft:
        with machines:
            models = fit_many(formula, data, by, **options)
        usable, failed = _usable_and_failed(models, strict=strict)
        outcome.output = "\n\n".join(
            f"{printable(by)} = {printable(label(level))}\n{model.summary(exponentiate=exponentiate)}"
            for level, model in models.items()
        )
        outcome.fields |= _totals(models) | {
            "n_models": len(usable),
            "n_failed": len(failed),
            "failed": list(failed)[:_MOST_REPORTED],
            "seconds": round(time.perf_counter() - started, 3),
        }
        if strict and models._n_without_key:
            outcome.fields["status"] = "rejected"
            raise FitError(f"--strict refuses to drop the rows that have no value of {by}.")
        if not usable:
            level, reason = next(iter(failed.items()))
            raise FitError(f"No model is left. For {level}: {reason}.")
        if draft:
            _write_models(draft, by, usable, failed)
    outcome.fields["model"] = folder and str(folder)
    if failed:
        outcome.fields["status"] = "partial"
        others = f" The other {len(usable):,} are in {folder}." if folder else ""
        raise FitError(f"There is no usable model for {listing(failed)}.{others}")


def _usable_and_failed(models: Models, *, strict: bool) -> tuple[dict[str, Model], dict[str, str]]:
    """Return the models that may be written, and why each other has failed, by their levels' labels."""
    usable = {}
    failed = {label(level): str(error) for level, error in models.errors.items()}
    for level, model in models.items():
        refused = refusal(model, strict=strict)
        if refused:
            _, failed[label(level)] = refused
        else:
            usable[label(level)] = model
    return usable, failed


def _totals(models: Models) -> dict[str, Any]:
    """Return the fields of the JSON report that describe all the models together."""
    return {
        "converged": not models.errors and all(model.converged for model in models.values()),
        "n_obs": sum(model.n_obs for model in models.values()),
        "n_dropped": models._n_without_key + sum(model.n_dropped for model in models.values()),
        "n_passes": models._n_passes,
        "resumed_from_pass": max(model._record.resumed_from_pass for model in models.values()),
    }


def _write_models(folder: Location, by: str, models: dict[str, Model], failed: dict[str, str]) -> None:
    """Write a file for each model, and the index `_models.json` that says which file has which level."""
    files = _file_names(list(models))
    for level, model in models.items():
        (folder / files[level]).write(model_file.dumps(model._record).encode())
    entries = {level: {"file": files[level], **facts(model)} for level, model in models.items()}
    index = {"by": by, "models": entries, "failed": failed}
    (folder / "_models.json").write(json.dumps(model_file.strict(index), indent=1).encode())


def _file_names(labels: list[str]) -> dict[str, str]:
    """Return a file's name for each label that is safe on any system, including those that ignore case."""
    n_alike = Counter(text.casefold() for text in labels)
    names = {}
    for text in labels:
        safe = quote(text, safe="", errors="backslashreplace")
        if len(safe) > _LONGEST_NAME or n_alike[text.casefold()] > 1:
            digest = hashlib.sha256(safe.encode()).hexdigest()
            safe = f"{safe[:_LONGEST_NAME]}+{digest[:_HASH_CHARACTERS]}"
        names[text] = f"model-{safe}.json"
    return names


def path(
    outcome: Outcome,
    formula: str,
    data: Data,
    plan: PathPlan,
    options: dict[str, Any],
    machines: Machines,
    out: str | None,
    table: str | None,
    *,
    one_se: bool,
) -> None:
    """Fit a path and show its scores. Write the chosen model to `out`, and all coefficients to `table`."""
    started = time.perf_counter()
    if out and plan.folds is None:
        raise SpecError("Without folds no model is chosen, so --out has none to write. Use --table.")
    if one_se and not out:
        raise SpecError("--one-se chooses the model that --out writes, and needs --out.")
    output_file("--out", out, *paths_of(data), options["checkpoint"])
    table_file = output_file("--table", table, *paths_of(data), options["checkpoint"], out)
    with machines:
        fitted, resumed_from_pass = path_of(formula, data, plan, options)
    chosen = fitted.one_se if one_se else fitted.best
    outcome.output = _as_text(fitted)
    if chosen:
        outcome.fields |= facts(chosen)
    outcome.fields |= {
        "converged": fitted._has_converged,
        "n_passes": fitted.n_passes,
        "resumed_from_pass": resumed_from_pass,
        "best_alpha": fitted.best_alpha,
        "one_se_alpha": fitted.one_se_alpha,
        "seconds": round(time.perf_counter() - started, 3),
    }
    if not fitted._has_converged:
        outcome.fields["status"] = "not-converged"
        raise FitError("The path has not converged" + (", so nothing was written." if out or table else "."))
    if table_file:
        _write_table(table_file, fitted)
    if chosen and out:
        write_model(outcome, chosen, out)


def _write_table(file: Location, fitted: Path) -> None:
    """Write each strength's scores and coefficients: as CSV if the file is so named, or else as Parquet."""
    coefficients = fitted.coef.add_prefix("coef ").reset_index(drop=True)
    table = pd.concat([fitted.scores.reset_index(), coefficients], axis=1)
    is_csv = file.name.lower().endswith(".csv")
    file.write(table_bytes(table, file.name if is_csv else ".parquet"))


def _as_text(fitted: Path) -> str:
    """Return a line for each strength: its number of slopes, and with folds its score and any mark."""
    heading = f"{'alpha':>12}{'slopes':>8}"
    if fitted.best:
        heading += f"{'mean deviance':>16}{'se':>12}"
    lines = [heading]
    chosen = {"best": fitted.best_alpha, "one se": fitted.one_se_alpha}
    for alpha, mean, se, n_slopes in fitted.scores.itertuples():
        line = f"{alpha:>12.5g}{n_slopes:>8}"
        if fitted.best:
            marks = [mark for mark, strength in chosen.items() if strength == alpha]
            line += f"{mean:>16.7g}{se:>12.3g}  {', '.join(marks)}"
        lines.append(line.rstrip())
    return "\n".join(lines)
