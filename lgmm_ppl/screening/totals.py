"""Each centre's total outcome: as observed, and as the model expects it at any gamma."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from lgmm_ppl.fitting.result import Fit, design_of, estimate_of, model_of
from lgmm_ppl.model.data import ModelData
from lgmm_ppl.model.outcomes import row_moments
from lgmm_ppl.model.tracing import Sites


def outcome_type(fit: Fit) -> Literal["events", "counts", "amounts"]:
    """Events are out of a number of trials, and counts are not."""
    design = design_of(fit)
    if design.kind == "count":
        return "counts"
    return "events" if fit.event is not None or len(design.coding.formula.outcome) == 2 else "amounts"


@dataclass(frozen=True, eq=False)
class Totals:
    fit: Fit
    values: Sites  # of the parameters that the rows depend on

    @property
    def data(self) -> ModelData:
        return estimate_of(self.fit).likelihood.data

    @property
    def observed(self) -> np.ndarray:
        return np.bincount(self.data.center, self.data.y)

    @property
    def trials(self) -> np.ndarray:
        return np.bincount(self.data.center, self.data.trials)

    @property
    def exposure(self) -> np.ndarray:
        """What a rate divides by: the trials or rows, and with the log link the sum of exp(offset)."""
        is_log = model_of(self.fit).description["link"] == "log"
        return np.bincount(self.data.center, np.exp(self.data.offset)) if is_log else self.trials

    def expected(self, gamma: np.ndarray | float, moment: str = "mean") -> np.ndarray:
        """The total's mean or variance at gamma, which is on the model's scale: one number, or one a centre."""
        traced, gammas = estimate_of(self.fit).likelihood.traced, np.broadcast_to(gamma, self.data.n_centers)
        return np.bincount(self.data.center, row_moments(traced, self.data, self.values, gammas, moment))
