"""The ways to reach a fit. Each function takes a case, its stored data and a folder, and returns a model."""

import json
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import dask.array as da
import numpy as np
import pandas as pd
from scipy import sparse
from typer.testing import CliRunner

import talglm
from talglm import cli, estimators
from twin.drawing import calls
from twin.drawing.dice import Dice
from twin.drawing.nights import by_summaries, in_daily_files
from twin.drawing.sources import SOURCES
from twin.drawing.terms import FILTERS, added
from twin.reference.fit import set_up
from twin.reference.rows import offset_of
from twin.reference.spec import ElasticNet, Quadratic, term_text
from twin.reference.variables import Smooth, factor, number

EXIT_CODES = {2: talglm.SpecError, 3: talglm.DataError, 4: talglm.FitError}
MATRICES = (np.array, np.array, np.array, sparse.csr_array, sparse.csc_matrix, sparse.coo_array)


def by_fit(case, data, folder):
    return calls.fit(case.spec, data)


def by_save_and_load(case, data, folder):
    calls.fit(case.spec, data).save(folder / "model.json")
    return talglm.load(folder / "model.json")


def by_command(case, data, folder):
    out = str(folder / "model.json")
    words = ["fit", data, *calls.flags_of(case.spec), "--out", out, "--json"]
    result = CliRunner().invoke(cli.app, words, catch_exceptions=False)
    report = json.loads(result.stdout)
    if result.exit_code:
        raise EXIT_CODES[result.exit_code](report.get("error") or result.stderr)
    for said in re.findall(r"warning: (.*(?:[Ss]eparat|finite estimate).*)", result.stderr):
        warnings.warn(said, talglm.SeparationWarning, stacklevel=1)
    return talglm.load(out)


def one_of(models, key):
    if key in models.errors:
        raise models.errors[key]
    return models[key]


def by_fit_many(case, data, folder):
    """Fit the model beside another, which has other columns and rows."""
    models = {
        "other": ("row ~ segment", {"filter": "row >= 5"}),
        "drawn": (case.spec.formula, calls.options_of(case.spec)),
    }
    return one_of(talglm.fit_many(models, data), "drawn")


def by_segments(case, data, folder):
    options = calls.options_of(replace(case.spec, filter=None))
    return one_of(talglm.fit_many(case.spec.formula, data, by="segment", **options), "new")


def in_one_segment(case):
    return replace(case, spec=replace(case.spec, filter=FILTERS["partition"]))


def as_arrays(case):
    """Return the case with its rows and design written out, as columns x0, x1 and so on."""
    setup = set_up(replace(case.spec, penalty=None), case.data)
    spec, rows = case.spec, setup.rows
    matrix = setup.design.matrix(rows.frame)[:, int(spec.has_intercept) :]
    data = pd.DataFrame(matrix).add_prefix("x")
    terms = tuple(added(*map(number, data)))
    data = data.assign(y=rows.y, w=rows.weights, n=rows.counts, o=offset_of(spec, rows.frame))
    data = data.assign(**{each.text: each.values(rows.frame) for each in spec.cluster_by}).infer_objects()
    spec = replace(
        spec,
        terms=terms,
        response=factor("y") if spec.family.has_classes else number("y"),
        weights=number("w") if spec.weights or spec.trials else None,
        offset=number("o") if data["o"].any() else None,
        trials=None,
        offset_terms=(),
        exposure=None,
        filter=None,
    )
    return replace(case, spec=spec, data=data, source="pandas")


def matrix_of(case):
    """Return the predictors of a case that `as_arrays` made: dense or sparse, and perhaps lazy."""
    matrix = case.data[[each.text for each in case.spec.term_variables]].to_numpy()
    form = Dice(case.seed, "sparse").pick(*MATRICES)
    case.features["matrix"] = [form.__name__]
    if Dice(case.seed, "array").chance(0.25):
        return da.from_array(matrix, chunks=(len(matrix) // 3 + 1, 4)).map_blocks(form)
    return form(matrix)


def by_fit_arrays(case, data, folder):
    options = calls.options_of(case.spec)
    options |= {name: data[options[name]].to_numpy() for name in calls.EXPRESSIONS if name in options}
    if case.spec.cluster_by:
        options["cluster_by"] = data[options["cluster_by"][0]].to_numpy()
    return talglm.fit_arrays(matrix_of(case), data["y"].to_numpy(), case.spec.has_intercept, **options)


def by_estimator(case, data, folder):
    spec = case.spec
    options = {"link": spec.family.link, "fit_intercept": spec.has_intercept, "firth": spec.firth}
    if spec.penalty:
        options |= {"alpha": spec.penalty.alpha, "l1_ratio": spec.penalty.l1_ratio}
    if spec.family.name == "multinomial" or (spec.family.name == "binomial" and data["y"].isin([0, 1]).all()):
        estimator = estimators.GLMClassifier(**options)
    else:
        estimator = estimators.GLMRegressor(calls.family_of(spec.family), **options)
    weights = data["w"].to_numpy() if spec.weights else None
    return estimator.fit(matrix_of(case), data["y"].to_numpy(), sample_weight=weights).model_


def by_path(case, data, folder):
    """Return the best model of a path that has only the drawn strength."""
    options, penalty = calls.options_of(replace(case.spec, penalty=None)), case.spec.penalty
    options |= {"l1_ratio": penalty.l1_ratio, "standardize": penalty.standardize, "factors": penalty.factors}
    return talglm.fit_path(case.spec.formula, data, alphas=[penalty.alpha], folds="fold", **options).best


def suits_arrays(case):
    spec = case.spec
    is_named = spec.absorbed or spec.random or spec.has_smooth or isinstance(spec.penalty, Quadratic)
    is_by_term = spec.is_constrained or getattr(spec.penalty, "factors", None)
    return not (is_named or is_by_term) and len(spec.cluster_by) < 2


def suits_estimator(case):
    spec = case.spec
    has_offset = np.any(offset_of(spec, case.data))
    has_more = has_offset or spec.freq_weights or spec.cluster_by or spec.cov != "classical"
    is_standardised = getattr(spec.penalty, "standardize", False)
    return suits_arrays(case) and not (has_more or is_standardised or spec.family.name == "ordinal")


def suits_command(case):
    return SOURCES[case.source].is_path and not isinstance(case.spec.penalty, Quadratic)


def suits_segments(case):
    return not case.spec.filter and not isinstance(case.spec.penalty, Quadratic)


def suits_path(case):
    spec = case.spec
    if not isinstance(spec.penalty, ElasticNet) or spec.family.estimates_theta:
        return False
    return any(
        (spec.penalty.factors or {}).get(term_text(t), 1) for t in spec.terms if not isinstance(t[0], Smooth)
    )


@dataclass(frozen=True)
class Entry:
    weight: float
    run: Callable
    suits: Callable = lambda case: True
    prepare: Callable = lambda case: case  # rewrites the case as the model that this entry fits
    is_alone: bool = True  # otherwise a warning may be about another model
    has_formula: bool = True  # otherwise the model cannot find its weights and offsets in a frame


ENTRIES = {
    "fit": Entry(6, by_fit),
    "summaries": Entry(2, by_summaries, prepare=in_daily_files),
    "save and load": Entry(2, by_save_and_load),
    "command": Entry(3, by_command, suits_command),
    "fit_many": Entry(1.5, by_fit_many),
    "fit_many by": Entry(2, by_segments, suits_segments, in_one_segment, is_alone=False),
    "fit_arrays": Entry(1.5, by_fit_arrays, suits_arrays, as_arrays, has_formula=False),
    "estimator": Entry(4, by_estimator, suits_estimator, as_arrays, has_formula=False),
    "fit_path": Entry(2, by_path, suits_path, is_alone=False),
}
