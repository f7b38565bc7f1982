"""Changes of a case that must not change talglm's answer, or must change it in a known way."""

from dataclasses import replace

import numpy as np

from twin.checks.estimates import distance_from, model_based_errors
from twin.checks.pair import TWICE_TOL, assert_close, require, store
from twin.drawing import calls, entries
from twin.reference.errors import NoAnswerError
from twin.reference.rows import codes
from twin.reference.variables import Factor, number, numbers

VARIANCE_ERROR = 0.05  # two searches for the variances of random effects may end this far apart, in errors
RESCALABLE = ("x", "z", "dollars", "rate")


def tolerance(pair):
    return VARIANCE_ERROR if pair.spec.random or pair.spec.has_smooth else 2 * TWICE_TOL


def assert_same_model(what, pair, other, units=1.0, *, has_same_errors=True):
    """Require another model to have the coefficients and standard errors of the first, times `units`."""
    model, twin = pair.model, pair.twin
    require(other.converged, f"{what}: not converged")
    coef, se = other.coef[twin.names] / units, other.se[twin.names] / units
    if pair.spec.has_lasso:
        distance = distance_from(twin, coef)
        require(distance <= 2 * pair.jointly_within, what, f"{distance:.3g} standard errors away")
        return
    slack = tolerance(pair) * np.fmax(model_based_errors(twin), model.se[twin.names])
    assert_close(f"{what}: coef", coef, model.coef[twin.names], slack)
    if has_same_errors:
        is_sound = model.se[twin.names] > 1e-3 * model_based_errors(twin)
        assert_close(f"{what}: se", se[is_sound], model.se[twin.names][is_sound], slack[is_sound])


def check_row_order(pair):
    shuffled = pair.case.data.iloc[pair.dice.random.permutation(len(pair.case.data))]
    assert_same_model("row order", pair, calls.fit(pair.spec, shuffled))


def check_repeated_rows(pair):
    data = pair.case.data
    repeated = data.loc[data.index.repeat(data["n"].astype(int))]
    assert_same_model("repeated rows", pair, calls.fit(replace(pair.spec, freq_weights=None), repeated))


def check_csv_against_parquet(pair):
    for source in ("csv file", "parquet file"):
        assert_same_model(source, pair, calls.fit(pair.spec, store(source, pair.case.data, pair.folder)))


def check_fit_many(pair):
    assert_same_model("fit_many", pair, entries.by_fit_many(pair.case, pair.data, pair.folder))


def check_dummies(pair):
    """Write the absorbed effects out. Clustered errors then count other parameters, by convention."""
    spec, frame = pair.spec, pair.twin.rows.frame
    if pair.twin.coef.isna().any() or len(frame) < len(pair.case.data) * bool(pair.twin.design.bases):
        raise NoAnswerError("dummies would alias other columns, or knots would move")
    groups = {f"group{index}": codes(group, frame) for index, group in enumerate(spec.absorbed)}
    dummies = tuple((Factor(f"C({name})", (name,)),) for name in groups)
    other = calls.fit(replace(spec, terms=dummies + spec.terms, absorbed=()), frame.assign(**groups))
    assert_same_model("dummies", pair, other, has_same_errors=not spec.cluster_by)


def rescalable_columns(spec):
    """Return the columns that the model uses only as they are."""
    variables = [*spec.variables, spec.filter] if spec.filter else spec.variables
    transformed = {name for each in variables for name in each.columns if each != number(name)}
    return [name for name in RESCALABLE if number(name) in spec.term_variables and name not in transformed]


def check_column_units(pair):
    name, factor = pair.dice.pick(*rescalable_columns(pair.spec)), pair.dice.pick(1e-6, 1e3, 1e9)
    other = calls.fit(pair.spec, pair.case.data.assign(**{name: numbers(pair.case.data[name]) * factor}))
    has_it = np.array([name in each.split("~")[-1].split(":") for each in pair.twin.names])
    assert_same_model("units of a column", pair, other, np.where(has_it, 1 / factor, 1))


def check_response_units(pair):
    """Under the identity link the coefficients follow the response. Under the log only the intercept does."""
    factor, spec = pair.dice.pick(1e-5, 1e6), pair.spec
    data = pair.case.data.assign(y=pair.case.data["y"] * factor)
    if spec.family.link == "identity":
        data = data.assign(o=data["o"] * factor) if "o" in data else data
        assert_same_model("units of the response", pair, calls.fit(spec, data), factor)
    else:
        data = data.assign(unit=np.log(factor))
        spec = replace(spec, offset_terms=(*spec.offset_terms, number("unit")))
        assert_same_model("units of the response", pair, calls.fit(spec, data))
