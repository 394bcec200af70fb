"""What an analysis found: all that the report and the exported files are made from."""

from dataclasses import dataclass, replace
from typing import Any, TypedDict

import pandas as pd

from lgmm_ppl.fitting.result import Fit, model_of
from lgmm_ppl.order.result import OrderSelection
from lgmm_ppl.posterior.draws import Draws
from lgmm_ppl.posterior.lfdr import Null
from lgmm_ppl.report.words import Noun, noun_of
from lgmm_ppl.screening.shape import Shape
from lgmm_ppl.screening.stepup import direction_words
from lgmm_ppl.screening.usual.detectable import Detectable
from lgmm_ppl.screening.within.misfit import Misfit
from lgmm_ppl.screening.within.units import Variation


class Settings(TypedDict):
    """The arguments of `analyze`, as summary.json records them."""

    components: int | None
    alpha: float
    max_components: int
    halve_alpha: bool
    bootstrap: int | None
    fdr: float
    null: Null
    margin_ratio: float | None
    margin_difference: float | None
    higher_is: str | None
    posterior: bool
    draws: int
    target_accept: float
    names: str | None
    target: float | None


@dataclass(frozen=True, eq=False, repr=False)
class Findings:
    fit: Fit
    gaussian: Fit  # the one-component fit, for comparison
    selection: OrderSelection | None  # None if the order was stated
    draws: Draws | None
    centers: pd.DataFrame
    settings: Settings
    notes: tuple[str, ...]
    conventional: pd.DataFrame | None  # None where those rules do not apply
    detectable: Detectable | None  # only if the outlier test names nobody
    shape: Shape
    wrong_grades: float  # how many are expected to be on the wrong side
    units: pd.DataFrame  # `fit.units`, and for units the columns of their outlier test
    variation: Variation | None  # only with units
    misfit: Misfit | None
    smoothed_rates: pd.Series | None = None  # by centre and period


def as_shown(found: Findings) -> Findings:
    """The one view that words and pictures are made from: centres go by their names, and their codes are in `code`."""
    codes = found.centers.index
    centers = found.centers.assign(code=codes.astype(str))
    if "name" not in centers:
        return replace(found, centers=centers)
    names = centers["name"].where(
        ~centers["name"].duplicated(keep=False), centers["name"] + " (" + centers["code"] + ")"
    )
    column = found.settings["names"] if noun_of(codes.name).one == "centre" else codes.name

    def renamed(table: Any) -> Any:
        if table is None or not len(table):
            return table
        levels = [names[table.index.get_level_values(0)].to_numpy(), table.index.get_level_values(-1)]
        index = pd.MultiIndex.from_arrays(levels, names=[column, table.index.names[-1]])
        return table.set_axis(index if table.index.nlevels > 1 else index.get_level_values(0))

    fit, gaussian = (
        replace(f, centers=renamed(f.centers), units=renamed(f.units)) for f in (found.fit, found.gaussian)
    )
    tables = {name: renamed(getattr(found, name)) for name in ("units", "conventional", "smoothed_rates")}
    draws = found.draws and replace(found.draws, fit=fit)
    return replace(found, fit=fit, gaussian=gaussian, draws=draws, centers=renamed(centers), **tables)


def sides(found: Findings) -> list[str]:
    """The words for a direction: worse before better, or higher before lower."""
    return sorted(direction_words(found.settings["higher_is"]), key=lambda side: side in ("better", "lower"))


def places(found: Findings) -> pd.DataFrame:
    """The ranks and their intervals, counted from the best if it is known which way is better."""
    ranks, higher_is = found.centers[["rank", "rank_lower", "rank_upper"]], found.settings["higher_is"]
    if higher_is is None or (higher_is == "worse") != model_of(found.fit).mean_falls:
        return ranks
    return (ranks["rank"].count() + 1 - ranks).iloc[:, [0, 2, 1]].set_axis(ranks.columns, axis=1)


def noun(found: Findings) -> Noun:
    return noun_of(found.centers.index.name)


def naming_rules(found: Findings) -> dict[str, str]:
    """The prefix of each rule's columns, and what its flag says. Without distinct groups, lFDR names nobody."""
    rules = {"outlier_": "stands apart"}
    if "margin_flagged" in found.centers:
        rules["margin_"] = "beyond the margin"
    if found.shape.distinct_groups:
        rules[""] = "outside the reference group"
    return rules


def is_named(found: Findings) -> pd.Series:
    return found.centers[[f"{rule}flagged" for rule in naming_rules(found)]].any(axis=1)
