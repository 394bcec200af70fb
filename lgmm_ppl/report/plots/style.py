"""What the plots share. Colour is never the only cue, and the colours are Okabe and Ito's."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.transforms import Bbox, ScaledTranslation
from numpy.typing import ArrayLike

BLUE, ORANGE, GREEN, GREY, BLACK = "#0072B2", "#D55E00", "#009E73", "#8a8a8a", "#222222"
DASHES = ("--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)))
MOST_TICKS, _MOST_ANNOTATED = 40, 8
_CRAMPED = 0.85  # the share of their size that the axes may be left with, once the legend has its room
_LEGEND_DROP, _LETTER_WIDTH = 34, 5.0  # in points
_LEGEND_LETTERS = 72  # across a plot


def prepared(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    if ax is None:
        from matplotlib import pyplot  # it picks a screen backend, which the report does not need

        ax = pyplot.subplots(figsize=(7, 4.2), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_xlabel(literal(xlabel))
    ax.set_ylabel(literal(ylabel))
    return ax


def literal(text: object, most: int = 90) -> str:
    """Users' text, which Matplotlib must not read as mathematics."""
    whole = "".join(c if c.isprintable() else " " for c in str(text))
    return (whole if len(whole) <= most else whole[: most - 1] + "\u2026").replace("$", r"\$")


def point_size(count: int) -> float:
    return float(np.clip(300 / np.sqrt(count), 4, 36))


def draw_centers(ax: Axes, x: ArrayLike, y: ArrayLike, flags: pd.DataFrame | None) -> None:
    """Points, with flagged centres as triangles that point their way. `flags` has the columns flagged and is_higher.

    It may have `word`, and then the worse centres are the orange ones.
    """
    x, y = np.asarray(x), np.asarray(y)
    flagged = np.zeros(len(x), bool) if flags is None else flags["flagged"].to_numpy()
    common: dict[str, Any] = {"linewidths": 0, "rasterized": len(x) > 1000, "zorder": 3}
    label = "not flagged" if flagged.any() else None
    ax.scatter(x[~flagged], y[~flagged], point_size(len(x)), "#555555", alpha=0.75, label=label, **common)
    if flags is None:
        return
    for is_higher, marker, word in ((True, "^", "higher"), (False, "v", "lower")):
        if (chosen := flagged & (flags["is_higher"].to_numpy() == is_higher)).any():
            word = flags["word"][chosen].iloc[0] if "word" in flags else word
            color = ORANGE if word in ("higher", "worse") else BLUE
            ax.scatter(
                x[chosen],
                y[chosen],
                max(2.5 * point_size(len(x)), point_size(flagged.sum())),
                color,
                marker=marker,
                label=f"flagged, {word}",
                **common,
            )


def annotate(ax: Axes, x: np.ndarray, y: np.ndarray, labels: Sequence[object]) -> None:
    """Label a few points, once the axes' limits are set. Each label takes the nearest place that is free."""
    size = np.array(ax.figure.bbox.size) * ax.get_position().size * 72 / ax.figure.dpi * _CRAMPED
    points = (ax.transScale + ax.transLimits).transform(np.column_stack([x, y])) * size
    taken = [Bbox([point - 4, point + 4]) for point in points]
    for point, at, label in (
        zip(points, zip(x, y, strict=True), labels, strict=True) if len(x) <= _MOST_ANNOTATED else ()
    ):
        text, side = literal(label, 22), 1 if point[1] > size[1] / 4 else -1
        half = np.array([len(text) * _LETTER_WIDTH / 2, 5])
        for rise, shift in itertools.product(np.outer([10, 21, 32, 43], [side, -side]).ravel(), (0, -half[0], half[0])):
            box = Bbox([point + (shift, rise) - half, point + (shift, rise) + half])
            if min(box.min) >= 0 and (size >= box.max).all() and not box.count_overlaps(taken):
                line = {"arrowstyle": "-", "lw": 0.4, "color": GREY, "shrinkA": 0} if abs(rise) > 10 else None
                ax.annotate(
                    text,
                    at,
                    (shift, rise),
                    textcoords="offset points",
                    fontsize=8,
                    ha="center",
                    va="center",
                    arrowprops=line,
                )
                taken.append(box)
                break


def legend(ax: Axes, tick_letters: int = 0) -> Axes:
    """Below the axes, where it covers no data and no title. `tick_letters` is the longest upright tick label."""
    if labels := ax.get_legend_handles_labels()[1]:
        drop = (_LEGEND_DROP + _LETTER_WIDTH * tick_letters) / 72
        below = ax.transAxes + ScaledTranslation(0, -drop, ax.figure.dpi_scale_trans)
        columns = max(1, _LEGEND_LETTERS // (max(map(len, labels)) + 6))
        options: dict[str, Any] = {"fontsize": 9, "frameon": False, "borderaxespad": 0, "columnspacing": 1.2}
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), bbox_transform=below, ncols=columns, **options)
    return ax
