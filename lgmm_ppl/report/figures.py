"""The report's pictures: which ones an analysis gets, and their captions."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lgmm_ppl.fitting.result import model_of
from lgmm_ppl.report import plots
from lgmm_ppl.report.findings import Findings, is_named, noun
from lgmm_ppl.report.words import article


class Picture(NamedTuple):
    section: str
    title: str
    caption: str
    draw: Callable[[Axes], Axes]


def pictures(found: Findings) -> Iterator[Picture]:
    word = noun(found)
    one, many = word
    if "expected" in found.centers and (found.centers["expected_sd"] > 0).any():
        caption = (
            f"The limits of chance take all {many} to be typical, so ordinary differences can put some outside. They "
            "are drawn for the usual case mix, and a square marks any point whose own exact test disagrees with them."
        )
        funnel = partial(plots.funnel, found, overdispersed=found.conventional is not None)
        yield Picture("who", "Observed against expected", caption, funnel)
    caption = f"Zero is the typical {one}. A dark line is a 95% interval that excludes zero, which gives a clear grade."
    yield Picture("who", f"Every {one}", caption, partial(plots.caterpillar, found))
    if model_of(found.fit).tally.time_at_risk and is_named(found).any():
        caption = f"The survival that all the patients would have at each of the most extreme flagged {many}."
        yield Picture("who", "Adjusted survival", caption, partial(plots.survival, found))

    caption = "Each line spans the places that one could hold. Where lines overlap, the order means little."
    yield Picture("ranks", "How much the order means", caption, partial(plots.ranks, found))

    caption = f"The fitted distribution of the effects. Each tick is {article(one)}."
    yield Picture("shape", f"The spread of {many}", caption, partial(plots.mixture, found))
    if found.fit.components > 1:
        caption = f"Points off the line are {many} that a single bell curve would place differently."
        yield Picture("shape", "What one bell curve would hide", caption, partial(plots.shrinkage, found))
    if found.shape.distinct_groups:
        caption = f"{many.capitalize()} are flagged while the average chance of a false flag stays under the rate."
        yield Picture("shape", "Where the list stops", caption, partial(plots.lfdr, found))

    for test in found.selection.tests if found.selection else ():
        title = f"{test.fit.components} or {test.fit.components + 1} components?"
        caption = "A statistic far to the right of the curve is evidence for one more component."
        yield Picture("tests", title, caption, partial(plots.null_distribution, test))


def image(draw: Callable[..., Axes], size: tuple[float, float] = (5.6, 4.1)) -> str:
    """An SVG as an image, in which nothing can run."""
    figure, buffer = Figure(size, layout="constrained"), io.BytesIO()
    draw(figure.subplots())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the table shows such labels in the reader's own fonts
        figure.savefig(buffer, format="svg", dpi=200, metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
