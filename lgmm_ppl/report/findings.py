"""What an analysis found: all that the report and the exported files are made from."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from lgmm_ppl.estimation.result import Fit
from lgmm_ppl.order.result import OrderSelection
from lgmm_ppl.posterior.draws import Draws


@dataclass(frozen=True, eq=False, repr=False)
class Findings:
    fit: Fit
    gaussian: Fit  # the one-component fit, for comparison
    selection: OrderSelection | None  # None if the order was stated
    draws: Draws | None
    centers: pd.DataFrame
    settings: dict[str, Any]
    notes: tuple[str, ...]


def any_flag(centers: pd.DataFrame) -> pd.Series:
    """Whether lFDR or the margin rule flags each centre."""
    return centers.filter(like="flagged").any(axis=1)
