"""report.html: one file, with its pictures, style and script inside."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import jinja2
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lgmm_ppl.fitting.result import model_of
from lgmm_ppl.fitting.storage import Json
from lgmm_ppl.report import conclusion, plots
from lgmm_ppl.report.findings import Findings, any_flag
from lgmm_ppl.report.named import MOST_LISTED, amount, disagreements, named_centers
from lgmm_ppl.screening.margin import ratio_measure
from lgmm_ppl.support.display import number
from lgmm_ppl.support.progress import with_progress

_RATIO_NAMES: dict[str | None, str] = {"odds": "odds ratio", "mean": "ratio of means", "hazard": "hazard ratio"}
_CHANCES = ("outlier_q_value", "lfdr", "margin_error")


def template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("lgmm_ppl.report"), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters["cell"] = _cell
    return environment.get_template(name)


def render(found: Findings, facts: Json) -> str:
    figures = with_progress("Drawing", list(_figures(found)))
    draws = found.draws
    has_check = draws is not None and hasattr(draws.idata, "posterior_predictive")
    return template("report.html").render(
        found=found,
        facts=facts,
        headline=conclusion.headline(found),
        named=named_centers(found),
        most_listed=MOST_LISTED,
        answers=conclusion.answers(found),
        caveat=conclusion.CAVEAT,
        ranks=conclusion.ranks_sentence(found),
        disagreements=disagreements(found),
        figures=[(section, title, caption, picture(draw)) for section, title, caption, draw in figures],
        columns=_center_columns(found.centers),
        centers=_center_rows(found.centers),
        coefficients=_coefficients(found, found.fit.coefficients),
        center_coefficients=_coefficients(found, found.fit.center_coefficients),
        center_terms=conclusion.center_terms_sentence(found),
        posterior=draws and draws.parameters.rename_axis("parameter"),
        predictive=draws.predictive_check() if draws and has_check else None,
    )


def _cell(value: object) -> str:
    if value is None or (isinstance(value, float) and np.isnan(value)):
        return "\u2013"
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    return number(value) if isinstance(value, float) else str(value)


def _figures(found: Findings) -> Iterator[tuple[str, str, str, Callable[[Axes], Axes]]]:
    """(section, title, caption, how to draw it)"""
    if "expected" in found.centers:
        caption = "Limits of chance take all centres to be alike. They also vary for real, so many can lie outside."
        funnel = partial(plots.funnel, found, overdispersed=found.conventional is not None)
        yield "who", "Observed against expected", caption, funnel
    caption = "Zero is the typical centre. Small centres have long intervals and are pulled towards their group."
    yield "who", "Every centre", caption, partial(plots.caterpillar, found)
    if model_of(found.fit).tally.time_at_risk and any_flag(found.centers).any():
        caption = "The survival that all the patients would have at each of the most extreme named centres."
        yield "who", "Adjusted survival", caption, partial(plots.survival, found)
    caption = "The fitted distribution of risk-adjusted centre effects. Each tick is a centre."
    yield "groups", "The spread of centres", caption, partial(plots.mixture, found)
    if found.fit.components > 1:
        caption = "Centres are flagged while the average chance of a false flag stays under the rate."
        yield "groups", "Where the list stops", caption, partial(plots.lfdr, found)
        caption = "Points off the line are centres that the usual model places differently."
        yield "groups", "What one bell curve would hide", caption, partial(plots.shrinkage, found)
    caption = "Each line spans the places that a centre could hold. Where lines overlap, the order means little."
    yield "ranks", "How little the order means", caption, partial(plots.ranks, found)
    for test in found.selection.tests if found.selection else ():
        title = f"{test.fit.components} or {test.fit.components + 1} groups?"
        caption = "A statistic far to the right of the curve is evidence for one more group."
        yield "tests", title, caption, partial(plots.null_distribution, test)


def picture(draw: Callable[..., Axes], size: tuple[float, float] = (5.6, 3.7)) -> str:
    """An SVG as an image, in which nothing can run."""
    figure, buffer = Figure(size, layout="constrained"), io.BytesIO()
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
        "rank": "Rank",
        "outlier_q_value": "Outlier q",
        "outlier_direction": "Outlier flag",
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
    keys = [name for name in _CHANCES if name in table]
    table = table.sort_values(["any_flag", *keys], ascending=[False, *[True] * len(keys)], kind="stable")

    def text(name: str, value: object) -> str:
        if not isinstance(value, float) or not np.isfinite(value):
            return _cell(value)
        if name in _CHANCES:
            return "<0.001" if value < 0.001 else f"{value:.3f}"
        return amount(value)

    def cell(row: dict[str, object], name: str) -> tuple[object, str, str]:
        ends = [text(name, row[end]) for end in (f"{name}_lower", f"{name}_upper") if end in row]
        return row[name], text(name, row[name]), " to ".join(ends)

    rows = zip(table.index, table.to_dict("records"), strict=True)
    return [
        {"label": label, "flagged": row["any_flag"], "cells": [cell(row, name) for name in columns]}
        for label, row in rows
    ]


def _coefficients(found: Findings, table: pd.DataFrame) -> pd.DataFrame:
    ratio = _RATIO_NAMES.get(ratio_measure(found.fit))
    if ratio is None:
        return table
    with np.errstate(over="ignore"):
        ratios = np.exp(table[["estimate", "lower", "upper"]]).set_axis([ratio, "95% from", "to"], axis=1)
    return ratios.join(table[["estimate", "se", "p_value"]])
