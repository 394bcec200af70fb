"""report.html: one file, with its pictures, style and script inside."""

import base64
import functools
import io
import warnings
from collections.abc import Callable, Iterator

import jinja2
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lgmm_ppl.fitting.result import model_of
from lgmm_ppl.fitting.storage import Json
from lgmm_ppl.report import conclusion, plots
from lgmm_ppl.report.findings import Findings, any_flag
from lgmm_ppl.support.display import number

_RATIO_NAMES: dict[str | None, str] = {"logit": "odds ratio", "log": "ratio of means", "cloglog": "hazard ratio"}


def render(found: Findings, facts: Json) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("lgmm_ppl.report"), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters["cell"] = _cell
    draws, (headline, *paragraphs, caveat) = found.draws, conclusion.paragraphs(found)
    has_check = draws is not None and hasattr(draws.idata, "posterior_predictive")
    return environment.get_template("report.html").render(
        found=found,
        facts=facts,
        headline=headline,
        paragraphs=paragraphs,
        caveat=caveat,
        figures=[(title, caption, _picture(draw)) for title, caption, draw in _figures(found)],
        columns=_center_columns(found.centers),
        centers=_center_rows(found.centers),
        coefficients=_coefficients(found),
        posterior=draws and draws.parameters.rename_axis("parameter"),
        predictive=draws.predictive_check() if draws and has_check else None,
    )


def _cell(value: object) -> str:
    if value is None or (isinstance(value, float) and np.isnan(value)):
        return "\u2013"
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    return number(value) if isinstance(value, float) else str(value)


def _figures(found: Findings) -> Iterator[tuple[str, str, Callable[..., Axes]]]:
    def of(plot: Callable[..., Axes]) -> Callable[..., Axes]:
        return functools.partial(plot, found)

    yield (
        "Every centre",
        "Zero is the typical centre. Small centres have long intervals and are pulled towards their group.",
        of(plots.caterpillar),
    )
    if "expected" in found.centers:
        caption = (
            "The limits allow for chance only. Centres also vary for real, so many can lie outside them without a flag."
        )
        yield "Observed against expected", caption, of(plots.funnel)
    yield (
        "The groups",
        "The fitted distribution of risk-adjusted centre effects. Each tick is a centre.",
        of(plots.mixture),
    )
    if found.fit.components > 1:
        yield (
            "Where the list stops",
            "Centres are flagged while the average chance of a false flag stays under the rate.",
            of(plots.lfdr),
        )
        yield (
            "What one bell curve would hide",
            "Points off the line are centres that the usual model places differently.",
            of(plots.shrinkage),
        )
    for test in found.selection.tests if found.selection else ():
        caption = "A statistic far to the right of the curve is evidence for one more group."
        yield (
            f"{test.fit.components} or {test.fit.components + 1} groups?",
            caption,
            functools.partial(plots.null_distribution, test),
        )


def _picture(draw: Callable[..., Axes]) -> str:
    """An SVG as an image, in which nothing can run."""
    figure, buffer = Figure((5.6, 3.7), layout="constrained"), io.BytesIO()
    draw(figure.subplots())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the table shows such labels in the reader's own fonts
        figure.savefig(buffer, format="svg", dpi=200, metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def _center_columns(centers: pd.DataFrame) -> dict[str, str]:
    headings = {
        "size": "Rows",
        "observed": "Observed",
        "expected": "Expected",
        "observed_ratio": "Observed / expected",
        "observed_difference": "Observed \u2212 expected",
        "smoothed_ratio": "Smoothed ratio",
        "smoothed_difference": "Smoothed difference",
        "standardized_rate": "Standardized rate",
        "effect": "Effect",
        "lfdr": "lFDR",
        "direction": "Group flag",
        "margin_error": "Margin error",
        "margin_direction": "Margin flag",
    }
    unused = {"effect"} if "expected" in centers else set()
    unused |= {"lfdr", "direction"} if centers["lfdr"].isna().all() else set()
    return {name: heading for name, heading in headings.items() if name in centers and name not in unused}


def _center_rows(centers: pd.DataFrame) -> list[dict[str, object]]:
    """Flagged centres first. Each cell has a value to sort by, a text, and perhaps an interval."""
    table, columns = centers.assign(any_flag=any_flag(centers)), _center_columns(centers)
    keys = [name for name in ("lfdr", "margin_error") if name in table]
    table = table.sort_values(["any_flag", *keys], ascending=[False, *[True] * len(keys)], kind="stable")

    def text(name: str, value: object) -> str:
        if not isinstance(value, float) or not np.isfinite(value):
            return _cell(value)
        if name in ("lfdr", "margin_error"):
            return "<0.001" if value < 0.001 else f"{value:.3f}"
        return f"{value:,.0f}" if abs(value) >= 100 or (name == "observed" and value.is_integer()) else f"{value:#.3g}"

    def cell(row: dict[str, object], name: str) -> tuple[object, str, str]:
        ends = [text(name, row[end]) for end in (f"{name}_lower", f"{name}_upper") if end in row]
        return row[name], text(name, row[name]), " to ".join(ends)

    rows = zip(table.index, table.to_dict("records"), strict=True)
    return [
        {"label": label, "flagged": row["any_flag"], "cells": [cell(row, name) for name in columns]}
        for label, row in rows
    ]


def _coefficients(found: Findings) -> pd.DataFrame:
    table, ratio = found.fit.coefficients, _RATIO_NAMES.get(model_of(found.fit).description["link"])
    if ratio is None:
        return table
    with np.errstate(over="ignore"):
        ratios = np.exp(table[["estimate", "lower", "upper"]]).set_axis([ratio, "95% from", "to"], axis=1)
    return ratios.join(table[["estimate", "se", "p_value"]])
