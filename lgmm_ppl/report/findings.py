"""What an analysis found: all that the report and the exported files are made from."""

from dataclasses import dataclass, replace
from typing import Any, TypedDict, TypeVar

import numpy as np
import pandas as pd

from lgmm_ppl.fitting.result import Fit
from lgmm_ppl.fitting.view import Null, View, view_of
from lgmm_ppl.order.result import OrderSelection
from lgmm_ppl.posterior.draws import Draws
from lgmm_ppl.report.words import Noun, noun_of
from lgmm_ppl.screening.directions import direction_words
from lgmm_ppl.screening.error_rates import ErrorRates
from lgmm_ppl.screening.shape import Shape
from lgmm_ppl.screening.usual.detectable import Detectable
from lgmm_ppl.screening.within.misfit import Misfit
from lgmm_ppl.screening.within.units import Variation

Shown = TypeVar("Shown", Fit, Draws)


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
    center: str | None
    power: float | None
    title: str | None
    outcome: str | None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Findings:
    """The fields of an `Analysis`, which documents the public ones."""

    fit: Fit | None  # None if the model could only be sampled
    gaussian: Fit | None  # the one-component fit, for comparison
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
    power: ErrorRates | None = None
    smoothed_rates: pd.Series | None = None  # by centre and period

    @property
    def view(self) -> View:
        return view_of(self.draws or self.fit)


def as_shown(found: Findings) -> Findings:
    """What words and pictures are made from: centres go by their names, and their codes are in `code`."""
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

    def relabelled(result: Shown) -> Shown:
        """A fit has the tables itself, as well as in its view."""
        view = view_of(result)
        tables = {"centers": renamed(view.centers), "units": renamed(view.units)}
        own = tables if isinstance(result, Fit) else {}
        return replace(result, _view=replace(view, **tables), **own)  # type: ignore[arg-type]

    return replace(
        found,
        fit=found.fit and relabelled(found.fit),
        gaussian=found.gaussian and relabelled(found.gaussian),
        draws=found.draws and relabelled(found.draws),
        centers=renamed(centers),
        units=renamed(found.units),
        conventional=renamed(found.conventional),
        smoothed_rates=renamed(found.smoothed_rates),
    )


def sides(found: Findings) -> list[str]:
    """The words for a direction: worse before better, or higher before lower."""
    return sorted(direction_words(found.settings["higher_is"]), key=lambda side: side in ("better", "lower"))


def places(found: Findings) -> pd.DataFrame:
    """The ranks and their intervals, counted from the best if it is known which way is better."""
    ranks = found.centers[["rank", "rank_lower", "rank_upper"]]
    higher_is = found.settings["higher_is"]
    if higher_is is None or (higher_is == "worse") != found.view.model.mean_falls:
        return ranks
    place = ranks["rank"].rank(ascending=False) // 1  # equal centres share their middle place, rounded down
    past_last = ranks["rank"].count() + 1
    lower = np.minimum(past_last - ranks["rank_upper"], place)
    return pd.DataFrame({"rank": place, "rank_lower": lower, "rank_upper": past_last - ranks["rank_lower"]})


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
