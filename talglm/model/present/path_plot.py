"""The picture of a path of penalties: its slopes and its held-out deviance, both against alpha."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from talglm._types import Array
from talglm.errors import import_extra
from talglm.model.present.plot_parts import FAINT, INK, SIZE, tidy, wrapped

_MOST_NAMED = 8  # slopes that get a colour and a place in the legend
_LEGEND_BESIDE = {"frameon": False, "fontsize": "small", "loc": "upper left", "bbox_to_anchor": (1, 1)}


def draw_path(slopes: pd.DataFrame, scores: pd.DataFrame, chosen: Mapping[str, Any], axes: Any) -> Any:
    """Draw the path on the axes, or on new ones if they are None, and return them as an array.

    Both tables are indexed by alpha. `chosen` has the two alphas that cross-validation chose, by their
    labels. If it is empty, there is no curve of scores.
    """
    if axes is None:
        n_pictures = 2 if chosen else 1
        size = (SIZE[0], 0.8 * n_pictures * SIZE[1])
        pyplot = import_extra("matplotlib.pyplot", "plot")
        _, axes = pyplot.subplots(n_pictures, sharex=True, squeeze=False, figsize=size, layout="constrained")
    axes = np.ravel(axes)
    alphas = slopes.index.to_numpy()
    _draw_slopes(axes[0], alphas, slopes)
    if chosen and len(axes) > 1:
        _draw_scores(axes[1], alphas, scores, chosen)
    for picture in axes:
        _set_alpha_axis(picture, alphas)
        tidy(picture, "y")
    axes[-1].set_xlabel("alpha")
    return axes


def _draw_slopes(axes: Any, alphas: Array, slopes: pd.DataFrame) -> None:
    """Draw a line for each slope, and name those that are in the model longest, or else the largest."""
    ranks = pd.DataFrame({"nonzero": (slopes != 0).sum(), "size": slopes.abs().max()})
    named = ranks.nlargest(_MOST_NAMED, ["nonzero", "size"]).index
    axes.plot(alphas, slopes.drop(columns=named), color=FAINT, linewidth=0.6, alpha=0.6)
    lines = [axes.plot(alphas, slopes[name], linewidth=1.5)[0] for name in named]
    axes.legend(lines, map(wrapped, named), **_LEGEND_BESIDE)
    axes.set_ylabel("Coefficient")


def _draw_scores(axes: Any, alphas: Array, scores: pd.DataFrame, chosen: Mapping[str, Any]) -> None:
    """Draw the mean deviance in a band of one standard error, and a line at each chosen alpha."""
    mean, se = scores["mean_deviance"], scores["se"]
    axes.fill_between(alphas, mean - se, mean + se, color=INK, alpha=0.15, linewidth=0)
    axes.plot(alphas, mean, "o-", color=INK, markersize=2.5)
    axes.set_ylabel("Held-out mean deviance")
    marks = [
        axes.axvline(alpha, color="black", linewidth=0.8, linestyle=style)
        for alpha, style in zip(chosen.values(), ("-", "--"), strict=True)
    ]
    axes.legend(marks, [f"{name}: {alpha:.3g}" for name, alpha in chosen.items()], **_LEGEND_BESIDE)


def _set_alpha_axis(axes: Any, alphas: Array) -> None:
    """Make the x axis logarithmic. If an alpha is zero, the axis is linear from there to the next."""
    if alphas.min() > 0:
        axes.set_xscale("log")
    else:
        axes.set_xscale("symlog", linthresh=min(alphas[alphas > 0], default=1.0))
        axes.set_xlim(left=0)
