"""Pictures of a model, with matplotlib (the extra `plot`)."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from talglm._types import TINY, Array
from talglm.errors import import_extra, printable
from talglm.inference.record import Record
from talglm.model.describe.coefficient_tables import coefficient_table
from talglm.model.diagnose.calibration import Calibration
from talglm.model.diagnose.scored_rows import exposure_of

INK, FAINT, _OBSERVED, _BEHIND = "#1f5fa8", "#999999", "#c2571a", "#e3e3e3"
MOST_LABELS = 40
_FEW_LABELS, _TICK_LENGTH = 10, 20
_LONG_FRACTION = re.compile(r"[0-9]+\.[0-9]{7,}")
_MOST_NAMED = 8
_SIZE = (7.5, 3.6)
_TICK_CHARACTERS = 44  # that fit side by side under a panel
_LONG_TAIL = 8  # interquartile ranges
_SPREAD = 1.96  # standard errors, for an error bar


def detached_figure(**options: Any) -> Any:
    """One that pyplot does not know of: it opens no window."""
    return import_extra("matplotlib.figure", "plot").Figure(**options)


def new_figure(**options: Any) -> Any:
    return import_extra("matplotlib.pyplot", "plot").figure(**options)


def new_axes(figure: Callable[..., Any] = new_figure, size: tuple[float, float] = _SIZE) -> Any:
    return figure(figsize=size, layout="constrained").subplots()


def shortened(text: str, most: int = 42) -> str:
    text = printable(text)
    return (text if len(text) <= most else f"{text[: most // 2 - 1]}…{text[-(most // 2) :]}").replace(
        "$", r"\$"
    )


def ratio_axis(axes: Any, which: str) -> None:
    """Logarithmic, so that half and twice are equally far from one. Its labels are plain numbers."""
    ticker, axis = import_extra("matplotlib.ticker", "plot"), getattr(axes, f"{which}axis")
    limits = None if getattr(axes, f"get_autoscale{which}_on")() else axis.get_view_interval().copy()
    getattr(axes, f"set_{which}scale")("log")
    axes.autoscale_view()
    low, high = axis.get_view_interval() if limits is None else limits
    steps = (1, 1.5, 2, 3, 5, 7) if high < 20 * low else (1, 2, 5) if high < 200 * low else (1,)
    axis.set_major_locator(
        ticker.MaxNLocator(5, steps=[1, 2, 5, 10]) if high < 2.5 * low else ticker.LogLocator(subs=steps)
    )
    axis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    axis.set_minor_locator(ticker.NullLocator())


def intervals(axes: Any, x: Array, table: pd.DataFrame) -> None:
    """A separated level is a triangle on the edge, since its value would flatten the others."""
    is_far, is_few = np.isinf(table["se"].to_numpy()), len(table) <= MOST_LABELS
    shown = table[~is_far]
    axes.vlines(
        x[~is_far],
        shown["lower"],
        shown["upper"],
        color=INK,
        linewidth=1.4 if is_few else 0.5,
        alpha=1 if is_few else 0.3,
    )
    axes.plot(x[~is_far], shown["estimate"], "o", color=INK, markersize=4 if is_few else 1.5)
    for place, is_high in zip(x[is_far], table["estimate"][is_far] > 1, strict=True):
        axes.plot(
            place,
            int(is_high),
            "^" if is_high else "v",
            color=INK,
            clip_on=False,
            transform=axes.get_xaxis_transform(),
        )
    if is_far.any():
        axes.set_title("▲▼ no finite estimate", loc="right", fontsize="small", color=INK)


def no_ticks(axes: Any, count: int) -> None:
    """Label an axis of many levels that are sorted by their estimates."""
    axes.set(xlim=(-0.6, count - 0.4), xticks=[], xlabel=f"{count:,} levels, in the order of their estimates")


def level_ticks(axes: Any, levels: Sequence[Any]) -> None:
    """Name the levels along the axis; of too many, a few at even steps."""
    axes.set_xlim(-0.6, len(levels) - 0.4)
    stride = 1 if len(levels) <= MOST_LABELS else -(-len(levels) // _FEW_LABELS)
    places = range(0, len(levels), stride)
    names = [_tick_name(levels[place]) for place in places]
    is_tight = len(names) * max(map(len, names)) > _TICK_CHARACTERS
    slant = (
        {"rotation": 90} if len(names) > 12 else {"rotation": 35, "ha": "right", "rotation_mode": "anchor"}
    )
    axes.set_xticks(
        places,
        names,
        fontsize="x-small" if len(names) > 20 else "small",
        **(slant if is_tight else {}),
    )


def _tick_name(level: Any) -> str:
    """Return a level's name, short enough for a tick. Long fractions are rounded first."""
    text = "missing" if pd.isna(level) else str(level)
    if len(text) > _TICK_LENGTH:
        text = _LONG_FRACTION.sub(lambda number: f"{float(number[0]):.6g}", text)
    return shortened(text, _TICK_LENGTH)


def number_axis(axes: Any, found: Calibration) -> None:
    """Dates are named as such, and a number with a long tail gets a logarithmic axis."""
    assert found.places is not None
    least, low, high, most = np.percentile(found.places[found.table.index.notna()], [0, 25, 75, 100])
    if found.is_dated:
        dates = import_extra("matplotlib.dates", "plot")
        axes.xaxis.set_major_locator(ticks := dates.AutoDateLocator(minticks=3, maxticks=7))
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(ticks))
    elif least > 0 and axes.dataLim.x0 > 0 and most - low > _LONG_TAIL * (high - low):
        ratio_axis(axes, "x")


def weight_behind(axes: Any, found: Calibration) -> None:
    """As grey bars along the bottom. For bins of a number, their areas are the weights."""
    table, limits, scale = found.table, axes.get_xlim(), axes.xaxis.get_transform()
    height, width = table["weight"].fillna(0.0).to_numpy(), 0.8 if len(table) <= MOST_LABELS else 1.0
    left, right = (np.arange(len(table)) + side * width / 2 for side in (-1, 1))
    if found.places is not None and found.borders is not None and len(found.borders):
        places, inner = scale.transform(found.places[table.index.notna()]), scale.transform(found.borders)
        edges = np.concatenate([[2 * places[0] - inner[0]], inner, [2 * places[-1] - inner[-1]]])
        height = height[: len(places)] / np.diff(edges)
        left, right = (scale.inverted().transform(each) for each in (edges[:-1], edges[1:]))
    elif found.places is not None:
        return
    style = {"color": _BEHIND, "zorder": 0, "linewidth": 0, "transform": axes.get_xaxis_transform()}
    axes.bar(left, 0.3 * height / height.max(), right - left, align="edge", **style)
    axes.set_xlim(limits)


def _measure(record: Record) -> str:
    return "rate" if exposure_of(record.encoding.spec, record.family) else "mean"


def _name_with_missing(table: pd.DataFrame) -> str:
    """Rows without a value have no place on an axis of numbers."""
    name = shortened(str(table.index.name))
    for row in table[table.index.isna()].itertuples():
        share = row.weight / table["weight"].sum()
        name += f"\nMissing for {share:.1%}: actual {row.observed:.3g}, expected {row.predicted:.3g}"
    return name


def actual_against_expected(record: Record, found: Calibration, axes: Any) -> Any:
    table, is_few = found.table, len(found.table) <= MOST_LABELS
    x = np.arange(len(table)) if found.places is None else np.where(table.index.isna(), np.nan, found.places)
    bars = (
        {"elinewidth": 1.0, "markersize": 3.5}
        if is_few
        else {"elinewidth": 0.3, "markersize": 1.5, "alpha": 0.5}
    )
    actual = axes.errorbar(x, table["observed"], _SPREAD * table["se"], fmt="o", color=_OBSERVED, **bars)
    style = "-" if found.places is not None else "_" if is_few else "."
    (expected,) = axes.plot(
        x,
        table["predicted"],
        style,
        color=INK,
        markersize=min(12, 200 / len(x)) if is_few else 2,
        markeredgewidth=1.6 * is_few,
        zorder=3,
    )
    if found.places is None:
        level_ticks(axes, list(table.index))
    else:
        number_axis(axes, found)
    if found.places is None and not is_few:  # the error bars of thin levels would flatten the others
        low, high = np.nanpercentile(table[["observed", "predicted"]], [0, 100])
        axes.set_ylim(low - (high - low) / 20 - TINY, high + (high - low) / 20 + TINY)
    else:
        axes.set_xlabel(
            shortened(str(table.index.name)) if found.places is None else _name_with_missing(table)
        )
    weight_behind(axes, found)
    axes.legend(
        [actual, expected],
        ["actual", "expected"],
        frameon=False,
        fontsize="small",
        ncols=2,
        loc="lower right",
        bbox_to_anchor=(1, 0.98),
    )
    axes.set_ylabel(f"Share of {shortened(found.name, 20)}" if found.name else _measure(record).capitalize())
    return tidy(axes, "y")


def tidy(axes: Any, grid: str) -> Any:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis=grid, color="#e8e8e8")
    axes.set_axisbelow(True)
    if isinstance(
        ticks := axes.xaxis.get_major_locator(), import_extra("matplotlib.ticker", "plot").AutoLocator
    ):
        ticks.set_params(steps=[1, 2, 5, 10])
    return axes


def coefficients(record: Record, axes: Any, level: float, *, exponentiate: bool, resize: bool = True) -> Any:
    table = coefficient_table(record, level, exponentiate=exponentiate)
    finite = ~np.isnan(record.coefficients) & ~record.separated
    for smooth in record.coordinates.smooths:  # their coefficients mean nothing one by one
        finite[smooth.columns] = False
    slopes = finite & record.coordinates.is_slope  # an intercept would only squeeze the others
    table = table[slopes if slopes.any() else finite]
    if len(table) > MOST_LABELS:
        has_errors = table["se"].notna().any()
        strength = (
            table.iloc[:, 2]
            if has_errors
            else np.log(table["estimate"])
            if exponentiate
            else table["estimate"]
        )
        which = "furthest from no effect, in standard errors" if has_errors else "largest"
        axes.set_title(f"The {MOST_LABELS} of {len(table):,} that are {which}", loc="left", fontsize="medium")
        table = table.loc[table.index.isin(strength.abs().nlargest(MOST_LABELS).index)]
    if resize:
        axes.figure.set_figheight(1.1 + 0.22 * max(len(table), 4))
    rows = np.arange(len(table))
    axes.axvline(1 if exponentiate else 0, color=FAINT, linewidth=1)
    axes.hlines(rows, table["lower"], table["upper"], color=INK, linewidth=1.5)
    axes.plot(table["estimate"], rows, "o", color=INK, markersize=4)
    axes.set_yticks(rows, [shortened(name) for name in table.index], fontsize="small")
    axes.set_ylim(max(len(table), 1) - 0.4, -0.6)
    interval = f", with its {100 * level:.4g}% interval" if table["se"].notna().any() else ""
    axes.set_xlabel(("Ratio" if exponentiate else "Estimate") + interval)
    if exponentiate:
        ratio_axis(axes, "x")
    return tidy(axes, "both")


def convergence(record: Record, axes: Any) -> Any:
    steps = np.array([read.step for read in record.history if read.is_pass])
    passes, known = np.arange(1, len(steps) + 1), np.isfinite(steps)
    axes.semilogy(passes[known], np.maximum(steps[known], 1e-16), "o-", color=INK, markersize=4)
    axes.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    axes.set(xlabel="Pass over the data", ylabel="Step, in standard errors", xlim=(0.5, len(steps) + 0.5))
    return tidy(axes, "y")


def calibration(record: Record, found: list[Calibration], axes: Any) -> Any:
    """By the prediction. A model that is right has its points on the diagonal."""
    values = np.concatenate([each.table[["predicted", "observed"]].to_numpy().ravel() for each in found])
    axes.plot(*[[values.min(), values.max()]] * 2, color=FAINT, linewidth=1)
    lines = []
    for table in (each.table for each in found):
        lines += axes.plot(
            table["predicted"],
            table["observed"],
            "o",
            color=_OBSERVED if len(found) == 1 else None,
            markersize=4,
        )
        ends = (table["observed"] + sign * _SPREAD * table["se"] for sign in (-1, 1))
        axes.vlines(table["predicted"], *ends, color=lines[-1].get_color(), linewidth=1)
    if len(found) > 1:
        axes.legend(lines, [shortened(each.name) for each in found], frameon=False)
    axes.set(
        xlabel=f"Expected {_measure(record)}, in bins of equal weight", ylabel=f"Actual {_measure(record)}"
    )
    return tidy(axes, "both")


def lorenz(record: Record, table: pd.DataFrame, axes: Any) -> Any:
    axes.plot([0, 1], [0, 1], color=FAINT, linewidth=1)
    axes.fill_between(table["weight"], table["observed"], table["weight"], color=INK, alpha=0.12, linewidth=0)
    axes.plot(table["weight"], table["observed"], color=INK, label=f"Gini {table.attrs['gini']:.3f}")
    axes.legend(frameon=False, loc="upper left")
    of = "exposure" if _measure(record) == "rate" else "weight"
    axes.set(
        xlabel=f"Share of the {of}, from the lowest prediction", ylabel="Share of the response", xlim=(0, 1)
    )
    return tidy(axes, "both")


def path(slopes: pd.DataFrame, scores: pd.DataFrame, chosen: Mapping[str, Any], axes: Any) -> Any:
    """Without any `chosen` alphas, there is no curve of scores."""
    if axes is None:
        pyplot, count = import_extra("matplotlib.pyplot", "plot"), 1 + bool(chosen)
        size = _SIZE[0], 0.8 * count * _SIZE[1]
        axes = pyplot.subplots(count, sharex=True, squeeze=False, figsize=size, layout="constrained")[1]
    axes, alphas = np.ravel(axes), slopes.index.to_numpy()
    named = (
        (slopes != 0)
        .sum()
        .to_frame("steps")
        .assign(size=slopes.abs().max())
        .nlargest(_MOST_NAMED, ["steps", "size"])
    )
    axes[0].plot(alphas, slopes.drop(columns=named.index), color=FAINT, linewidth=0.6, alpha=0.6)
    lines = [axes[0].plot(alphas, slopes[name], linewidth=1.5)[0] for name in named.index]
    axes[0].legend(
        lines,
        map(shortened, named.index),
        frameon=False,
        fontsize="small",
        loc="upper left",
        bbox_to_anchor=(1, 1),
    )
    axes[0].set_ylabel("Coefficient")
    for below in axes[1:2] if chosen else ():
        mean, se = scores["mean_deviance"], scores["se"]
        below.fill_between(alphas, mean - se, mean + se, color=INK, alpha=0.15, linewidth=0)
        below.plot(alphas, mean, "o-", color=INK, markersize=2.5)
        below.set_ylabel("Held-out mean deviance")
        marks = [
            below.axvline(a, color="black", linewidth=0.8, linestyle=s)
            for a, s in zip(chosen.values(), ("-", "--"), strict=True)
        ]
        below.legend(
            marks,
            [f"{name}: {a:.3g}" for name, a in chosen.items()],
            frameon=False,
            fontsize="small",
            loc="upper left",
            bbox_to_anchor=(1, 1),
        )
    for each in axes:
        if alphas.min() > 0:
            each.set_xscale("log")
        else:
            each.set_xscale("symlog", linthresh=min(alphas[alphas > 0], default=1.0))
            each.set_xlim(left=0)
        tidy(each, "y")
    axes[-1].set_xlabel("alpha")
    return axes
