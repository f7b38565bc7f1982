"""The commands that fit many models: `path`, and `fit --by`."""

import contextlib
import hashlib
import json
import time
from collections import Counter
from typing import Any
from urllib.parse import quote

import pandas as pd

from talglm.api.fit_many import fit_many
from talglm.api.fit_path import PathPlan, path_of
from talglm.cli.actions import Data, Machines, facts, output, paths_of, refusal
from talglm.cli.outcome import Outcome
from talglm.errors import FitError, SpecError, listing, printable
from talglm.formats import model_file
from talglm.formula.expressions.levels import label
from talglm.model.describe import coefficient_tables
from talglm.model.path import Path
from talglm.model.present.table_files import table_bytes
from talglm.storage import Location

_LONGEST_NAME = 120  # characters of a level in a file's name
_MOST_REPORTED = 20  # failures; Airflow's XCom must stay small


def fit_by(
    job: Outcome,
    formula: str,
    data: Data,
    by: str,
    options: dict[str, Any],
    on: Machines,
    out: str | None,
    *,
    strict: bool,
    exponentiate: bool,
) -> None:
    """The models that succeed are written even if others fail, and the exit code then says so."""
    started, folder = time.perf_counter(), None if out is None else Location.of(out)
    if exponentiate:
        coefficient_tables.check_ratios(options["family"])
    inputs = (Location.of(each) for each in (*paths_of(data), options["checkpoint"]) if each)
    if folder and any(f"{each}/".startswith(f"{folder}/") for each in inputs):
        raise SpecError(f"--out {folder} holds the data or the checkpoint. Choose another folder.")
    with folder.replacing_folder("models") if folder else contextlib.nullcontext() as draft:
        with on:
            models = fit_many(formula, data, by, **options)
        failed = {label(level): str(error) for level, error in models.errors.items()}
        failed |= {
            label(k): refused[1] for k, each in models.items() if (refused := refusal(each, strict=strict))
        }
        kept = {label(level): model for level, model in models.items() if label(level) not in failed}
        job.output = "\n\n".join(
            f"{printable(by)} = {printable(label(level))}\n{model.summary(exponentiate=exponentiate)}"
            for level, model in models.items()
        )
        job.fields |= {
            "converged": not models.errors and all(model.converged for model in models.values()),
            "n_obs": sum(model.n_obs for model in models.values()),
            "n_dropped": models._n_without_key + sum(model.n_dropped for model in models.values()),
            "n_passes": models._n_passes,
            "resumed_from_pass": max(model._record.resumed_from_pass for model in models.values()),
            "n_models": len(kept),
            "n_failed": len(failed),
            "failed": list(failed)[:_MOST_REPORTED],
            "seconds": round(time.perf_counter() - started, 3),
        }
        if strict and models._n_without_key:
            job.fields["status"] = "rejected"
            raise FitError(f"--strict refuses to drop the rows that have no value of {by}.")
        if not kept:
            raise FitError(f"No model is left. For {next(iter(failed))}: {next(iter(failed.values()))}.")
        if draft:
            files = _file_names(list(kept))
            for name, model in kept.items():
                (draft / files[name]).write(model_file.dumps(model._record).encode())
            index = {
                "by": by,
                "models": {n: {"file": files[n], **facts(m)} for n, m in kept.items()},
                "failed": failed,
            }
            (draft / "_models.json").write(json.dumps(model_file.strict(index), indent=1).encode())
    job.fields["model"] = folder and str(folder)
    if failed:
        job.fields["status"] = "partial"
        others = f" The other {len(kept):,} are in {folder}." if folder else ""
        raise FitError(f"There is no usable model for {listing(failed)}.{others}")


def _file_names(labels: list[str]) -> dict[str, str]:
    """Safe on any system, including those that ignore case."""
    alike = Counter(text.casefold() for text in labels)

    def name(text: str) -> str:
        safe = quote(text, safe="", errors="backslashreplace")
        is_plain = len(safe) <= _LONGEST_NAME and alike[text.casefold()] == 1
        return (
            safe if is_plain else f"{safe[:_LONGEST_NAME]}+{hashlib.sha256(safe.encode()).hexdigest()[:12]}"
        )

    return {text: f"model-{name(text)}.json" for text in labels}


def plan_from(l1_ratio: float, alphas: str, folds: str, fold_by: str | None, standardize: bool) -> PathPlan:
    try:
        strengths = (
            int(alphas)
            if alphas.strip().isdecimal()
            else [float(each) for each in alphas.rstrip(", ").split(",")]
        )
    except ValueError:
        raise SpecError(f"--alphas takes a count, or strengths such as 0.1,0.01, not {alphas!r}.") from None
    named = int(folds) if folds.strip().isdecimal() else None if folds.lower() == "none" else folds
    return PathPlan.of(l1_ratio, strengths, named, fold_by, standardize)


def path(
    job: Outcome,
    formula: str,
    data: Data,
    plan: PathPlan,
    options: dict[str, Any],
    on: Machines,
    out: str | None,
    table: str | None,
    *,
    one_se: bool,
) -> None:
    started = time.perf_counter()
    if out and plan.folds is None:
        raise SpecError("Without folds no model is chosen, so --out has none to write. Use --table.")
    if one_se and not out:
        raise SpecError("--one-se chooses the model that --out writes, and needs --out.")
    target = output("--out", out, *paths_of(data), options["checkpoint"])
    table_target = output("--table", table, *paths_of(data), options["checkpoint"], out)
    with on:
        found, resumed_from_pass = path_of(formula, data, plan, options)
    chosen = found.one_se if one_se else found.best
    job.output = _as_text(found)
    job.fields |= (facts(chosen) if chosen else {}) | {
        "converged": found._has_converged,
        "n_passes": found.n_passes,
        "resumed_from_pass": resumed_from_pass,
        "best_alpha": found.best_alpha,
        "one_se_alpha": found.one_se_alpha,
        "seconds": round(time.perf_counter() - started, 3),
    }
    if not found._has_converged:
        job.fields["status"] = "not-converged"
        raise FitError("The path has not converged" + (", so nothing was written." if out or table else "."))
    if table_target:
        both = pd.concat(
            [found.scores.reset_index(), found.coef.add_prefix("coef ").reset_index(drop=True)], axis=1
        )
        is_csv = table_target.name.lower().endswith(".csv")
        table_target.write(table_bytes(both, table_target.name if is_csv else ".parquet"))
    if chosen and target and out:
        chosen.save(out)
        job.fields["model"] = str(target) if "://" in out else out


def _as_text(found: Path) -> str:
    lines = [f"{'alpha':>12}{'slopes':>8}" + f"{'mean deviance':>16}{'se':>12}" * bool(found.best)]
    for alpha, mean, se, count in found.scores.itertuples():
        marks = [
            name
            for name, chosen in (("best", found.best_alpha), ("one se", found.one_se_alpha))
            if chosen == alpha
        ]
        scores = f"{mean:>16.7g}{se:>12.3g}  {', '.join(marks)}" * bool(found.best)
        lines.append(f"{alpha:>12.5g}{count:>8}{scores}".rstrip())
    return "\n".join(lines)
