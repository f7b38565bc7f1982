"""The terms, filters and groups that a model is drawn from."""

from functools import partial

import numpy as np
import pandas as pd

from twin.reference import bases, smooths
from twin.reference.spec import RandomTerm
from twin.reference.variables import (
    Basis,
    Factor,
    Flag,
    Indicators,
    Number,
    Smooth,
    both,
    cut,
    factor,
    number,
)


def power(name, degree):
    return Number(f"I({name} ** {degree})", (name,), lambda x: x**degree)


def log(name):
    return Number(f"log({name})", (name,), np.log)


def spline(kind, name, df):
    return Basis(f"{kind}({name}, df={df})", (name,), learn=partial(getattr(bases, kind), df=df))


def poly(name, degree):
    return Basis(f"poly({name}, {degree})", (name,), learn=partial(bases.poly, degree=degree))


def smooth(kind, sizes, option="", sp=None):
    """Return s(), te() or ti(). `sizes` has the k of each column, and `sp` is what the `option` means."""
    each_k = list(sizes.values())
    k = each_k[0] if kind == "s" else f"c({', '.join(map(str, each_k))})"
    text = f"{kind}({', '.join(sizes)}, k={k}{option and ', '}{option})"
    learn = partial(smooths.learn, sizes=each_k, is_interaction=kind == "ti")
    return Smooth(text, tuple(sizes), learn=learn, sp=sp or (None,) * len(sizes))


def date_part(part, name):
    return Factor(f"C({part}({name}))", (name,), lambda times: getattr(times.dt, part).astype("Int64"))


def days(name):
    def since_1970(times):
        return (times - pd.Timestamp(0, tz=times.dt.tz)) / pd.Timedelta(days=1)

    return Number(f"days({name})", (name,), since_1970, is_smooth=False)


def added(*variables):
    return [(each,) for each in variables]


def crossed(first, second):
    return [(first,), (second,), (first, second)]


x, z, year, dollars, rate = map(number, ["x", "z", "year", "dollars", "rate"])
g, h, k, flag = factor("g"), factor("h"), Factor("C(k)", ("k",)), Flag("flag", ("flag",))
firm, period, site = map(factor, ["firm", "period", "site"])

# Each entry is some terms that go together. A model takes a few entries that share no column.
TERMS = {
    "number": added(x),
    "two numbers": crossed(x, z),
    "aliased sum": added(x, z, Number("I(x + 2 * z)", ("x", "z"), lambda x, z: x + 2 * z)),
    "year": added(year),
    "year squared": added(year, power("year", 2)),
    "year cubed": added(year, power("year", 2), power("year", 3)),
    "year by factor": crossed(year, h),
    "dollars": added(dollars),
    "log dollars": added(log("dollars")),
    "dollars by flag": crossed(dollars, flag),
    "tiny rate": added(rate),
    "factor": added(g),
    "other base": added(Factor("C(h, base='v')", ("h",), base="v")),
    "number as factor": added(k),
    "two factors": crossed(g, h),
    "slopes by factor": crossed(x, g),
    "slopes without margin": [(z, h)],
    "boolean": added(flag),
    "nested in boolean": [(flag,), (flag, z)],
    "comparison": added(Flag("I(age > 60)", ("age",), lambda age: age > 60)),
    "cut": added(cut("age", [17, 30, 55, np.inf])),
    "scale": added(Basis("scale(dollars)", ("dollars",), learn=bases.scale)),
    "poly": added(poly("year", 3)),
    "ns": added(spline("ns", "age", 3)),
    "ns of dollars": added(spline("ns", "dollars", 2)),
    "ns by factor": crossed(spline("ns", "z", 2), h),
    "bs": added(spline("bs", "x", 4)),
    "zoned month": added(date_part("month", "t")),
    "zoned hour": added(Number("hour(t)", ("t",), lambda times: times.dt.hour, is_smooth=False)),
    "zoned days": added(days("t")),
    "days": added(days("day")),
    "year of a date": added(date_part("year", "day")),
    "i()": added(Indicators("i(k, ref=10)", ("k",), base=10)),
    "event study": [(Indicators("i(period, z, ref=2020)", ("period",), base=2020), z)],
}

# A model with smooths takes one to three of these entries, if they share no column.
SMOOTHS = {
    "z": [smooth("s", {"z": 6})],
    "age": [smooth("s", {"age": 10})],
    "year": [smooth("s", {"year": 5})],
    "dollars": [smooth("s", {"dollars": 6})],
    "given sp": [smooth("s", {"age": 6}, "sp=20", (20,))],
    "fx": [smooth("s", {"z": 4}, "fx=True", (0,))],
    "te": [smooth("te", {"x": 4, "z": 3})],
    "te of far origins": [smooth("te", {"year": 3, "age": 4})],
    "te with one sp": [smooth("te", {"z": 3, "age": 4}, "sp=c(-1, 3)", (None, 3))],
    "te of three": [smooth("te", {"x": 3, "z": 3, "age": 3})],
    "ti": [smooth("s", {"x": 5}), smooth("s", {"z": 4}), smooth("ti", {"x": 4, "z": 3})],
}


def after_new_year(times):
    return times >= pd.Timestamp("2024-01-01", tz=times.dt.tz)


FILTERS = {
    "number": Flag("z < 2.6", ("z",), lambda z: z < 2.6),
    "level": Flag("g != 'a'", ("g",), lambda g: g != "a"),
    "list": Flag("k in [2, 10]", ("k",), lambda k: k.isin([2, 10])),
    "years": Flag("year >= 2008", ("year",), lambda year: year >= 2008),
    "date": Flag("day < '2021-06-01'", ("day",), lambda day: day < "2021-06-01"),
    "zoned date": Flag("t >= '2024-01-01'", ("t",), after_new_year),
    "partition": Flag("segment == 'new'", ("segment",), lambda segment: segment == "new"),
    "two columns": both(
        Flag("x > -1", ("x",), lambda x: x > -1), Flag("age < 85", ("age",), lambda age: age < 85)
    ),
}


def pairs(first, second):
    return (first.astype(str) + " " + second.astype(str)).mask(first.isna() | second.isna())


ABSORBED = {
    "one": (firm,),
    "two": (firm, period),
    "a term's factor": (firm, h),
    "combined": (Factor("period^h", ("period", "h"), pairs),),
}

RANDOM = {
    "intercept": (RandomTerm(firm),),
    "crossed": (RandomTerm(firm), RandomTerm(site)),
    "slope": (RandomTerm(firm, (x,)),),
}

CLUSTERS = {"firm": (firm,), "site": (site,), "two ways": (firm, site)}
