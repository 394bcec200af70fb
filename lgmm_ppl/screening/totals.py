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
    if design.kind == "count" or model_of(fit).tally.time_at_risk:
        return "counts"
    return "events" if fit.event is not None or design.formula.response == "cbind" else "amounts"


@dataclass(frozen=True, eq=False)
class Totals:
    fit: Fit
    values: Sites  # of the parameters that the rows depend on

    @property
    def data(self) -> ModelData:
        return estimate_of(self.fit).likelihood.data

    @property
    def weights(self) -> np.ndarray:
        """By row: 1, or with known errors the precision, scaled to average 1 in each centre."""
        if model_of(self.fit).coding.known_se is None:
            return np.ones(len(self.data.y))
        center, precisions = self.data.center, self.data["known_se"] ** -2
        return precisions * (np.bincount(center) / np.bincount(center, precisions))[center]

    @property
    def observed(self) -> np.ndarray:
        outcomes = model_of(self.fit).tally.count(self.data.y)
        return np.bincount(self.data.center, self.weights * outcomes)

    @property
    def trials(self) -> np.ndarray:
        return np.bincount(self.data.center, self.data.trials)

    @property
    def exposure(self) -> np.ndarray:
        """What a rate divides by: the trials or rows, the time at risk, or with the log link the sum of exp(offset)."""
        if time_at_risk := model_of(self.fit).tally.time_at_risk:
            return np.bincount(self.data.center, time_at_risk(self.data.y))
        is_log = model_of(self.fit).description["link"] == "log"
        return np.bincount(self.data.center, np.exp(self.data.offset)) if is_log else self.trials

    def expected(self, gamma: np.ndarray | float, moment: str = "mean") -> np.ndarray:
        """The total's mean or variance at gamma."""
        weights = self.weights ** (2 if moment == "variance" else 1)
        return np.bincount(self.data.center, weights * self.by_row(gamma, moment))

    def by_row(self, gamma: np.ndarray | float, moment: str = "mean") -> np.ndarray:
        """Each row's mean or variance at gamma: one number, or one a centre.

        This is the reported gamma plus `FittedModel.shift`. Unlike the model's site, it includes any centre terms'
        part, so a centre's own terms do not change what is expected of it.
        """
        traced, coding = estimate_of(self.fit).likelihood.traced, model_of(self.fit).coding
        gammas = gamma - coding.center_matrix @ coding.alpha(np.asarray(self.values["beta"]))
        return row_moments(traced, self.data, self.values, gammas, moment)
