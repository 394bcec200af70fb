"""Each centre's total outcome: as observed, and as the model expects it at any gamma."""

import functools
from dataclasses import dataclass
from typing import Literal

import jax
import numpy as np

from lgmm_ppl.errors import listing
from lgmm_ppl.fitting.result import Fit, design_of, estimate_of, has_rows, model_of
from lgmm_ppl.fitting.units import UnitLaw
from lgmm_ppl.model.data import LAG, UNIT, ModelData, by_unit, unit_owners
from lgmm_ppl.model.outcomes import row_moments
from lgmm_ppl.model.tracing import Sites
from lgmm_ppl.screening.funnel.laws import Law, law_of

_NO_TIME = 1e-200  # a time of 0 is stored as a number under this, to keep its sign


def outcome_type(fit: Fit) -> Literal["events", "counts", "amounts"]:
    """Events are out of a number of trials, and counts are not."""
    design = design_of(fit)
    if design.kind == "count" or model_of(fit).tally.time_at_risk:
        return "counts"
    return "events" if fit.event is not None or design.formula.response == "cbind" else "amounts"


@dataclass(frozen=True, eq=False)
class Totals:
    """With periods, totals are those of the latest. With units, expected totals are for new ones."""

    fit: Fit
    values: Sites  # of the parameters that the rows depend on
    unit_law: UnitLaw | None = None  # in place of the fit's
    every_period: bool = False
    of_units: bool = False  # totals by unit, and not by centre

    @functools.cached_property
    def data(self) -> ModelData:
        data = estimate_of(self.fit).likelihood.data
        if LAG in data.columns and not self.every_period:
            return jax.tree.map(lambda column: column[data[LAG] == 0], data)
        return by_unit(data) if self.of_units else data

    def summed(self, by_row: np.ndarray) -> np.ndarray:
        return np.bincount(self.data.center, by_row, self.data.n_centers)

    @property
    def weights(self) -> np.ndarray:
        """By row: 1, or with known errors the precision, scaled to average 1 in each centre."""
        ones, center = np.ones(len(self.data.y)), self.data.center
        if model_of(self.fit).coding.known_se is None:
            return ones
        precisions = self.data["known_se"] ** -2
        return precisions * self.summed(ones)[center] / self.summed(precisions)[center]

    @property
    def observed(self) -> np.ndarray:
        return self.summed(self.weights * model_of(self.fit).tally.events(self.data.y))

    @property
    def trials(self) -> np.ndarray:
        return self.summed(self.data.trials)

    @property
    def exposure(self) -> np.ndarray:
        """What a rate divides by: the trials or rows, the time at risk, or with the log link the sum of exp(offset)."""
        if time_at_risk := model_of(self.fit).tally.time_at_risk:
            times = time_at_risk(self.data.y)
            return self.summed(times * (times > _NO_TIME))
        is_log = model_of(self.fit).description["link"] == "log"
        return self.summed(np.exp(self.data.offset)) if is_log else self.trials

    @property
    def cases(self) -> np.ndarray:
        """The trials or rows, or the exposure of counts that have an offset."""
        return self.exposure if design_of(self.fit).kind == "count" else self.trials

    @property
    def crude_rate(self) -> np.ndarray:
        return self.observed / np.where(self.is_exposed, self.exposure, np.nan)

    def _each(self, by_center: np.ndarray) -> np.ndarray:
        return by_center[unit_owners(estimate_of(self.fit).likelihood.data)[0]] if self.of_units else by_center

    @property
    def is_exposed(self) -> np.ndarray:
        """False for a centre with no trials or no follow-up. Nothing is expected of it, so it cannot be compared."""
        return (self.exposure > 0) & (self.trials > 0)

    @property
    def is_at_bound(self) -> np.ndarray:
        """Whether a centre has no events, or only events."""
        kind = outcome_type(self.fit)
        return ((self.observed == 0) & (kind != "amounts")) | ((self.observed == self.trials) & (kind == "events"))

    def expected(self, gamma: np.ndarray | float, moment: str = "mean") -> np.ndarray:
        """The total's mean or variance at gamma."""
        total = self.of_independent_rows(gamma, moment)
        if moment == "variance" and len(self._law.nodes) > 1:  # a unit's rows rise and fall together
            unit, (nodes, masses) = self.data[UNIT], self._law
            means = np.array([np.bincount(unit, self.weights * self._at(gamma + node, "mean")) for node in nodes])
            total += self.summed((masses @ (means - masses @ means) ** 2)[unit] / np.bincount(unit)[unit])
        return total * self.is_exposed

    def law(self, mean: np.ndarray, variance: np.ndarray, trials: np.ndarray) -> Law:
        """Of totals with these moments, by chance alone."""
        is_normal = model_of(self.fit).description["family"] == "gaussian"
        return law_of("normal" if is_normal else outcome_type(self.fit), mean, variance, trials)

    def of_independent_rows(self, gamma: np.ndarray | float, moment: str) -> np.ndarray:
        """The same, without what differences between units add to the variance."""
        return self.summed(self.weights ** (2 if moment == "variance" else 1) * self.by_row(gamma, moment))

    def by_row(self, gamma: np.ndarray | float, moment: str = "mean") -> np.ndarray:
        """Each row's mean or variance at gamma: one number, or one a centre.

        This is the reported gamma plus `FittedModel.shift`. Unlike the model's site, it includes any centre terms'
        part, so a centre's own terms do not change what is expected of it.
        """
        return np.asarray(sum(mass * self._at(gamma + node, moment) for node, mass in zip(*self._law, strict=True)))

    @functools.cached_property
    def _law(self) -> UnitLaw:
        """Units with a low hazard stay at risk for longer. So with times, the law is moved to fit the time observed."""
        fitted = model_of(self.fit)
        law = self.unit_law or fitted.unit_law
        if len(law.nodes) == 1 or not fitted.tally.time_at_risk or not self.observed.sum():
            return law
        gammas = self._each(self.fit.centers["gamma"].to_numpy()) + fitted.shift
        predicted = sum(mass * self._at(gammas + node, "mean").sum() for node, mass in zip(*law, strict=True))
        return law._replace(nodes=law.nodes + np.log(self.observed.sum() / predicted))

    def _at(self, gamma: np.ndarray | float, moment: str) -> np.ndarray:
        traced, coding = estimate_of(self.fit).likelihood.traced, model_of(self.fit).coding
        gammas = gamma - self._each(coding.center_matrix @ coding.alpha(np.asarray(self.values["beta"])))
        return row_moments(traced, self.data, self.values, gammas, moment)


def is_compared(fit: Fit) -> np.ndarray:
    """The centres that may be tested, flagged and graded. A loaded fit has no rows to tell by, so all with rows may."""
    return Totals(fit, model_of(fit).values).is_exposed if has_rows(fit) else fit.centers["size"].to_numpy() > 0


def unexposed_note(fit: Fit) -> list[str]:
    compared, is_open = is_compared(fit), fit.centers["size"].to_numpy() > 0
    closed = (
        f"These centres have no rows in the latest period: {listing(fit.centers.index[~is_open])}. They inform the "
        "fit, but have no ratio, flag, grade or rank."
    )
    return ([closed] if not is_open.all() else []) + _lacking_note(fit, compared | ~is_open)


def _lacking_note(fit: Fit, compared: np.ndarray) -> list[str]:
    if compared.all():
        return []
    lacking = "follow-up time" if model_of(fit).tally.time_at_risk else "trials"
    return [
        f"These centres have no {lacking}, so nothing is expected of them: {listing(fit.centers.index[~compared])}. "
        "They have no ratio, test, flag, grade or rank, and are left out of the funnel plot."
    ]
