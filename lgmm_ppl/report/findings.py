"""What an analysis found: all that the report and the exported files are made from."""

from dataclasses import dataclass
from typing import TypedDict

import pandas as pd

from lgmm_ppl.fitting.result import Fit
from lgmm_ppl.order.result import OrderSelection
from lgmm_ppl.posterior.draws import Draws
from lgmm_ppl.posterior.lfdr import Null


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


def any_flag(centers: pd.DataFrame) -> pd.Series:
    """Whether lFDR or the margin rule flags each centre."""
    return centers.filter(like="flagged").any(axis=1)
