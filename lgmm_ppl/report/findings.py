"""What an analysis found: all that the report and the exported files are made from."""

from dataclasses import dataclass
from typing import TypedDict

import pandas as pd

from lgmm_ppl.fitting.result import Fit
from lgmm_ppl.order.result import OrderSelection
from lgmm_ppl.posterior.draws import Draws
from lgmm_ppl.posterior.lfdr import Null
from lgmm_ppl.report.words import Noun, noun_of
from lgmm_ppl.screening.shape import Shape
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
