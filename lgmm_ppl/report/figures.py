"""The report's pictures: which ones an analysis gets, and their captions."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lgmm_ppl.fitting.view import view_of
from lgmm_ppl.report import plots
from lgmm_ppl.report.findings import Findings, is_named, noun
from lgmm_ppl.report.named import changed_centers, named_centers
from lgmm_ppl.report.outcome import measure, rate_unit
from lgmm_ppl.report.plots import within
from lgmm_ppl.report.verdict.drift import drifted_centers
from lgmm_ppl.report.verdict.within import unit_noun
from lgmm_ppl.report.words import article, label
from lgmm_ppl.screening.measures.risk_model import risk_model

_MOST_WITHIN = 7  # centres whose units or periods are drawn outside their cards; a choice


class Picture(NamedTuple):
    """One of the report's pictures, not yet drawn."""

    section: str  # the part of the page that shows it
    title: str
    caption: str
    draw: Callable[[Axes], Axes]


def pictures(found: Findings) -> Iterator[Picture]:
    """All that apply to this analysis, in the order of the page."""
    yield from _of_centers(found)
    yield from _within(found)
    yield from _of_the_model(found)


def _of_centers(found: Findings) -> Iterator[Picture]:
    """Who stands apart, and who is above or below typical."""
    one, many = noun(found)
    if "expected" in found.centers and (found.centers["expected_sd"] > 0).any():
        caption = (
            f"The limits assume that every {one} is typical, so ordinary differences can put some outside them. They "
            f"are drawn for the usual case mix, and a square marks any {one} for which a test with its own case mix "
            "gives a different answer."
        )
        if found.view.coding.has_unit_effect:
            caption += f" Chance here includes the usual variation within {many}."
        funnel = partial(plots.funnel, found, overdispersed=found.conventional is not None)
        yield Picture("who", "Observed against expected", caption, funnel)

    caption = f"Zero is the typical {one}. A dark line is a 95% interval that excludes zero, which gives a clear grade."
    yield Picture("who", f"Every {one}", caption, partial(plots.caterpillar, found))

    if found.view.model.tally.time_at_risk and "expected" in found.centers and is_named(found).any():
        caption = f"The survival that all the patients would have at each of the most extreme flagged {many}."
        yield Picture("who", "Adjusted survival", caption, partial(plots.survival, found))


def _of_the_model(found: Findings) -> Iterator[Picture]:
    """The risk model, the ranks, the fitted distribution and the tests of its order."""
    one, many = noun(found)
    if "expected" in found.centers and (model := risk_model(view_of(found.fit or found.draws))):
        caption = (
            f"Risks are those at a typical {one}. The c-statistic is {model.c_statistic:.2f}: that is how often a case "
            "with the event has a higher risk than one without. Points far from the line show that the risk model is "
            "poorly calibrated."
        )
        yield Picture("model", "Calibration of the risk model", caption, partial(within.calibration, model))

    if found.power:
        caption = "Each line is one Monte Carlo error either way. A rule whose cross is far to the right flags often."
        yield Picture("power", "Power, by size", caption, partial(plots.power, found))

    caption = "Each line is the 95% interval for one rank. Where lines overlap, the order means little."
    yield Picture("ranks", "How much the order means", caption, partial(plots.ranks, found))

    caption = f"The fitted distribution of the effects. Each tick is {article(one)}."
    yield Picture("shape", f"The spread of {many}", caption, partial(plots.mixture, found))
    if found.fit and found.fit.components > 1:
        caption = f"Points off the line are {many} whose estimated effects would differ under a single bell curve."
        yield Picture("shape", "What one bell curve would hide", caption, partial(plots.shrinkage, found))
    if found.shape.distinct_groups:
        caption = (
            f"{many.capitalize()} are flagged in order of lFDR, for as long as their mean lFDR stays within the "
            "stated rate."
        )
        yield Picture("shape", "The cut-off for lFDR flags", caption, partial(plots.lfdr, found))

    tests = found.selection.tests if found.selection else ()
    for test in tests:
        title = f"{test.fit.components} or {test.fit.components + 1} components?"
        caption = "A statistic far in the right tail of the null distribution is evidence for one more component."
        yield Picture("tests", title, caption, partial(plots.null_distribution, test))


def _within(found: Findings) -> Iterator[Picture]:
    """The units or periods of the named centres, and then of those with a flag within them."""
    coding = found.view.coding
    word = noun(found)
    if found.units.empty:
        return
    if coding.period:
        rate = measure(found.view) + rate_unit(found.view)
        caption = f"The crude {rate} in each period. Changes and drifts are measured against this common movement."
        yield Picture("within", f"All {word.many} together", caption, partial(within.together, found))
        drifted = drifted_centers(found).index[:3] if "trend_flagged" in found.centers else []
        others = pd.Index([*changed_centers(found).index[:3], *drifted])
    elif coding.unit:
        flagged = found.units[found.units["outlier_flagged"]].sort_values("outlier_p_value", kind="stable")
        others = flagged.index.get_level_values(0)
    else:
        return

    # The named centres leave room for the others, but always have two places.
    room_for_named = max(_MOST_WITHIN - len(others), 2)
    named = named_centers(found).index[:room_for_named]
    distinct = list(dict.fromkeys([*named, *others]))
    for center in distinct[:_MOST_WITHIN]:
        name = label(center, word.one)
        if coding.period:
            caption = (
                f"Zero is the typical {word.one} of each period, and effects are on the model's scale. The grey band "
                f"holds 95% of all {word.many}. The blue band takes the typical {word.one} as known, so it can be "
                "narrower than the interval in the table."
            )
            yield Picture("within", f"{name}, over time", caption, partial(plots.trajectory, found, center))
        else:
            unit = unit_noun(found.view)
            caption = (
                f"If all the {unit.many} lie near the {word.one}'s line, the difference belongs to the {word.one} as "
                f"a whole. Each interval is for the {unit.one}'s distance from that line."
            )
            yield Picture("within", f"Within {name}", caption, partial(within.units_of, found, center))


def image(draw: Callable[..., Axes], size: tuple[float, float] = (5.6, 4.1)) -> str:
    """An SVG as an image, in which nothing can run."""
    figure = Figure(size, layout="constrained")
    buffer = io.BytesIO()
    draw(figure.subplots())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the table shows such labels in the reader's own fonts
        figure.savefig(buffer, format="svg", dpi=200, metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
