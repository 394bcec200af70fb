"""What the plots share. Colour is never the only cue, and the colours are Okabe and Ito's."""

import itertools
from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.transforms import Bbox, ScaledTranslation
from matplotlib.typing import LineStyleType
from numpy.typing import ArrayLike

BLUE = "#0072B2"
ORANGE = "#D55E00"
GREEN = "#009E73"
GREY = "#8a8a8a"
BLACK = "#222222"
DASHES: tuple[LineStyleType, ...] = ("--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)))
MOST_TICKS = 40
_MOST_ANNOTATED = 8
_CRAMPED = 0.85  # the share of their size that the axes may be left with, once the legend has its room
_POINTS_PER_INCH = 72
_LEGEND_DROP = 34  # in points
_LETTER_WIDTH = 5.0  # in points
_LEGEND_LETTERS = 72  # across a plot


def prepared(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    """The axes, or new ones, with their labels and without a frame on the top and the right."""
    if ax is None:
        from matplotlib import pyplot  # it picks a screen backend, which the report does not need

        _, ax = pyplot.subplots(figsize=(7, 4.2), layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_xlabel(literal(xlabel))
    ax.set_ylabel(literal(ylabel))
    return ax


def literal(text: object, most: int = 90) -> str:
    """Users' text, which Matplotlib must not read as mathematics."""
    shown = "".join(c if c.isprintable() else " " for c in str(text))
    if len(shown) > most:
        shown = shown[: most - 1] + "\u2026"
    return shown.replace("$", r"\$")


def point_size(count: int) -> float:
    return float(np.clip(300 / np.sqrt(count), 4, 36))


def draw_centers(ax: Axes, x: ArrayLike, y: ArrayLike, flags: pd.DataFrame | None) -> None:
    """Points, with flagged centres as triangles that point their way.

    `flags` has the columns flagged, is_higher and word. The orange ones are those whose word is worse, or else higher.
    """
    x = np.asarray(x)
    y = np.asarray(y)
    flagged = np.zeros(len(x), bool) if flags is None else flags["flagged"].to_numpy()
    scatter = partial(ax.scatter, linewidths=0, rasterized=len(x) > 1000, zorder=3)
    label = "not flagged" if flagged.any() else None
    size = point_size(len(x))
    scatter(x[~flagged], y[~flagged], s=size, c="#555555", alpha=0.75, label=label)
    if flags is None:
        return
    for is_higher, marker in ((True, "^"), (False, "v")):
        chosen = flagged & (flags["is_higher"].to_numpy() == is_higher)
        if not chosen.any():
            continue
        word = flags["word"][chosen].iloc[0]
        color = ORANGE if word in ("higher", "worse") else BLUE
        larger = max(2.5 * size, point_size(flagged.sum()))
        scatter(x[chosen], y[chosen], s=larger, c=color, marker=marker, label=f"flagged, {word}")


def annotate(ax: Axes, x: np.ndarray, y: np.ndarray, labels: Sequence[object]) -> None:
    """Label a few points, once the axes' limits are set. Each label takes the nearest place that is free."""
    if len(x) > _MOST_ANNOTATED:
        return
    # Lengths are in points, from the lower left corner of the axes.
    pixels = np.array(ax.figure.bbox.size) * ax.get_position().size
    size = pixels * _POINTS_PER_INCH / ax.figure.dpi * _CRAMPED
    points = (ax.transScale + ax.transLimits).transform(np.column_stack([x, y])) * size
    taken = [Bbox([point - 4, point + 4]) for point in points]
    for point, at, label in zip(points, zip(x, y, strict=True), labels, strict=True):
        text = literal(label, 22)
        half = np.array([len(text) * _LETTER_WIDTH / 2, 5])  # of the label's width and height
        side = 1 if point[1] > size[1] / 4 else -1  # above is tried first, except near the bottom
        rises = np.outer([10, 21, 32, 43], [side, -side]).ravel()
        shifts = (0, -half[0], half[0])
        for rise, shift in itertools.product(rises, shifts):
            middle = point + (shift, rise)
            box = Bbox([middle - half, middle + half])
            is_inside = min(box.min) >= 0 and (size >= box.max).all()
            if is_inside and not box.count_overlaps(taken):
                _write_label(ax, text, at, shift, rise)
                taken.append(box)
                break


def _write_label(ax: Axes, text: str, at: tuple[float, float], shift: float, rise: float) -> None:
    """A label that is not next to its point is joined to it by a line."""
    line = None
    if abs(rise) > 10:
        line = {"arrowstyle": "-", "lw": 0.4, "color": GREY, "shrinkA": 0}
    ax.annotate(
        text, at, (shift, rise), textcoords="offset points", fontsize=8, ha="center", va="center", arrowprops=line
    )


def legend(ax: Axes, tick_letters: int = 0) -> Axes:
    """Below the axes, where it covers no data and no title. `tick_letters` is the longest upright tick label."""
    _, labels = ax.get_legend_handles_labels()
    if not labels:
        return ax
    drop = (_LEGEND_DROP + _LETTER_WIDTH * tick_letters) / _POINTS_PER_INCH
    below = ax.transAxes + ScaledTranslation(0, -drop, ax.figure.dpi_scale_trans)
    entry_letters = max(map(len, labels)) + 6
    ax.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=below,
        ncols=max(1, _LEGEND_LETTERS // entry_letters),
        fontsize=9,
        frameon=False,
        borderaxespad=0,
        columnspacing=1.2,
    )
    return ax
