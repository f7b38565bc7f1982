"""Draws a whole case from a seed."""

from collections import defaultdict
from dataclasses import dataclass, replace

import pandas as pd

from twin.drawing import calls
from twin.drawing.columns import make_columns, with_holes, with_narrow_types
from twin.drawing.constraints import with_constraints, with_factors, with_steps
from twin.drawing.dice import Dice
from twin.drawing.entries import ENTRIES
from twin.drawing.models import PENALTIES, draw_model, with_criterion
from twin.drawing.penalties import draw_penalty
from twin.drawing.responses import draw_response
from twin.drawing.sources import AS_FEATHER, SOURCES
from twin.reference.spec import Spec

# "as if tall" takes the code paths of tall data. "tall" also has more rows than the pilot sample.
SIZES = {"small": 80, "as if tall": 18, "tall": 2}
TALL_ROWS = 8000
ZONES = ("UTC", "Europe/Paris", "America/Los_Angeles", "Asia/Kolkata")


@dataclass(frozen=True)
class Case:
    seed: int
    spec: Spec
    data: pd.DataFrame
    size: str
    source: str
    entry: str
    features: dict  # for each topic, the names of what was drawn

    def __str__(self):
        options = ", ".join(f"{name}={value!r}" for name, value in calls.options_of(self.spec).items())
        where = f"{len(self.data)} rows ({self.size}) in {self.source}, through {self.entry}"
        return f"fit({self.spec.formula!r}, data, {options})\n{where}"


def draw(seed):
    features = defaultdict(list)
    spec = draw_model(Dice(seed, "model"), features)
    spec = with_steps(Dice(seed, "steps"), spec, features)
    spec = with_criterion(Dice(seed, "criterion"), spec, features)
    dice = Dice(seed, "case")
    size = dice.weighted(SIZES)
    source = dice.weighted({name: each.weight for name, each in SOURCES.items()})
    if Dice(seed, "feather").chance(0.4):
        source = AS_FEATHER.get(source, source)
    n = dice.pick(60, 120, 200, 300)
    if "more columns than rows" in features["terms"]:
        n = 36
    elif size == "tall":
        source, n = "parquet chunks", TALL_ROWS
    data = draw_data(seed, spec, n, SOURCES[source], features)
    for kind in PENALTIES.intersection(features["structure"]):
        spec = replace(spec, penalty=draw_penalty(Dice(seed, "penalty"), kind, spec, data))
    spec = with_factors(Dice(seed, "factors"), spec, features)
    spec = with_constraints(Dice(seed, "constraints"), spec, data, features)
    case = Case(seed, spec, data, size, source, "fit", features)
    entry = dice.weighted({name: each.weight for name, each in ENTRIES.items() if each.suits(case)})
    case = ENTRIES[entry].prepare(replace(case, entry=entry))
    features.update(size=[size], source=[case.source], entry=[entry])
    return case


def draw_data(seed, spec, n, source, features):
    dice = Dice(seed, "data")
    variables = [*spec.variables, spec.filter] if spec.filter else spec.variables
    names = sorted({name for each in variables for name in each.columns} - {"y"} | {"segment", "fold"})
    data = make_columns(seed, names, n, dice.pick(*ZONES) if source.keeps_zone else "UTC")
    data["y"] = draw_response(dice, spec, data, features)
    if dice.chance(0.2):
        features["data"].append("sorted")
        data = data.sort_values(dice.pick("y", *names), ignore_index=True)
    if source.keeps_types and dice.chance(0.2):
        features["data"].append("narrow types")
        data = with_narrow_types(data)
    if dice.chance(0.35):
        features["data"].append("missing values")
        data = with_holes(dice, data)
    return data
