"""Each centre's total outcome: as observed, and as the model expects it at any gamma."""

import dataclasses
from dataclasses import dataclass
from typing import Literal, Protocol, Self

import jax
import numpy as np

from lgmm_ppl.data.design import Design
from lgmm_ppl.fitting.prediction import FittedModel
from lgmm_ppl.fitting.units import UnitLaw
from lgmm_ppl.model.data import UNIT, ModelData
from lgmm_ppl.model.outcomes import row_moments
from lgmm_ppl.model.traced import TracedModel
from lgmm_ppl.support.threads import lazy

OutcomeType = Literal["events", "counts", "amounts"]  # events are out of a number of trials, and counts are not
_NO_TIME = 1e-200  # a time of 0 is stored as a number under this, to keep its sign


class RowModel(Protocol):
    """The model read forwards on some rows, at given values of all its sites but gamma.

    Effects within a centre are averaged over their law, by a rule with some nodes.
    """

    @property
    def data(self) -> ModelData: ...

    @property
    def masses(self) -> np.ndarray:
        """(nodes,)"""

    @property
    def shared(self) -> np.ndarray | None:
        """By row, the group with which it rises and falls from node to node. None without effects within centres."""

    def moments(self, gamma: np.ndarray, moment: str) -> np.ndarray:
        """The mean or variance of each row's outcome, given each centre's site gamma: (nodes, rows)."""

    def of_rows(self, which: np.ndarray, y: np.ndarray | None = None) -> Self:
        """Of some rows alone, perhaps with other outcomes."""


@dataclass(frozen=True, eq=False)
class FittedRows:
    """The `RowModel` of a model that can be fitted. A unit's effect only adds to its rows' gamma."""

    traced: TracedModel
    data: ModelData
    values: dict[str, np.ndarray]
    unit_law: UnitLaw

    @property
    def masses(self) -> np.ndarray:
        return self.unit_law.masses

    @property
    def shared(self) -> np.ndarray | None:
        return self.data[UNIT] if len(self.masses) > 1 else None

    def moments(self, gamma: np.ndarray, moment: str) -> np.ndarray:
        nodes = self.unit_law.nodes
        return np.array([row_moments(self.traced, self.data, self.values, gamma + node, moment) for node in nodes])

    def of_rows(self, which: np.ndarray, y: np.ndarray | None = None) -> Self:
        data = jax.tree.map(lambda column: column[which], self.data)
        return dataclasses.replace(self, data=data if y is None else data.replace(y=y))


def outcome_type(design: Design) -> OutcomeType:
    if design.kind in ("count", "survival"):
        return "counts"
    if design.coding.event is not None or design.formula.response == "cbind":
        return "events"
    return "amounts"


@dataclass(frozen=True, eq=False, kw_only=True)
class Totals:
    """By centre, or by unit if the rows are grouped so. Expected totals are for new units.

    Its gamma is the user's plus `Scale.shift`. Unlike the model's site, that includes any centre terms' part, so a
    centre's own terms do not change what is expected of it.
    """

    design: Design
    model: FittedModel
    rows: RowModel
    center_part: np.ndarray  # z' alpha, for each total
    own_gamma: np.ndarray  # the estimate, for each total

    @property
    def data(self) -> ModelData:
        return self.rows.data

    @property
    def outcome_type(self) -> OutcomeType:
        return outcome_type(self.design)

    @property
    def law(self) -> str:
        """The kind of distribution that a total has by chance alone."""
        return "normal" if self.model.description["family"] == "gaussian" else self.outcome_type

    def summed(self, by_row: np.ndarray) -> np.ndarray:
        return np.bincount(self.data.center, by_row, self.data.n_centers)

    @lazy
    def weights(self) -> np.ndarray:
        """By row: 1, or with known errors the precision, scaled to average 1 in each centre."""
        ones = np.ones(len(self.data.y))
        if self.design.known_se is None:
            return ones
        precisions = self.data["known_se"] ** -2
        return precisions * self.summed(ones)[self.data.center] / self.summed(precisions)[self.data.center]

    @lazy
    def observed(self) -> np.ndarray:
        return self.summed(self.weights * self.model.tally.events(self.data.y))

    @property
    def trials(self) -> np.ndarray:
        return self.summed(self.data.trials)

    @lazy
    def exposure(self) -> np.ndarray:
        """What a rate divides by: the trials or rows, the time at risk, or with the log link the sum of exp(offset)."""
        if time_at_risk := self.model.tally.time_at_risk:
            times = time_at_risk(self.data.y)
            return self.summed(np.where(times > _NO_TIME, times, 0))
        is_own_count = self.model.description["link"] is None and self.design.kind == "count"
        if self.model.description["link"] == "log" or is_own_count:
            return self.summed(np.exp(self.data.offset))
        return self.trials

    @property
    def cases(self) -> np.ndarray:
        """The trials or rows, or the exposure of counts that have an offset."""
        return self.exposure if self.design.kind == "count" else self.trials

    @property
    def crude_rate(self) -> np.ndarray:
        return self.observed / np.where(self.is_exposed, self.exposure, np.nan)

    @lazy
    def is_exposed(self) -> np.ndarray:
        """False for a centre with no trials or no follow-up. Nothing is expected of it, so it cannot be compared."""
        return (self.exposure > 0) & (self.trials > 0)

    @property
    def is_at_bound(self) -> np.ndarray:
        return is_at_bound(self.observed, self.trials, self.outcome_type)

    def expected(self, gamma: np.ndarray | float, moment: str = "mean") -> np.ndarray:
        """The total's mean or variance at gamma: one number, or one for each total.

        Var(total) = sum of the rows' E Var(y | effects) + sum of the groups' Var(E(their total | effects))
        """
        total = self.of_independent_rows(gamma, moment)
        group = self.rows.shared
        if moment == "variance" and group is not None:
            masses = self.rows.masses
            means = np.array([np.bincount(group, self.weights * each) for each in self.at_nodes(gamma, "mean")])
            between = masses @ (means - masses @ means) ** 2
            total += self.summed(between[group] / np.bincount(group)[group])
        return np.where(self.is_exposed, total, 0)

    def of_independent_rows(self, gamma: np.ndarray | float, moment: str) -> np.ndarray:
        """The same, without what the effects within centres add to the variance."""
        power = 2 if moment == "variance" else 1
        return self.summed(self.weights**power * self.by_row(gamma, moment))

    def overall_rate(self, gamma: float) -> float:
        """Of all the rows together, if every centre had this gamma."""
        return float(self.by_row(gamma).sum() / self.exposure.sum())

    def by_row(self, gamma: np.ndarray | float, moment: str = "mean") -> np.ndarray:
        return self.rows.masses @ self.at_nodes(gamma, moment)

    def at_nodes(self, gamma: np.ndarray | float, moment: str) -> np.ndarray:
        return self.rows.moments(gamma - self.center_part + self._for_time_at_risk, moment)

    @lazy
    def _for_time_at_risk(self) -> float:
        """Units with a low hazard stay at risk for longer. So their law is moved to fit the time observed."""
        if self.rows.shared is None or not self.model.tally.time_at_risk or not self.observed.sum():
            return 0.0
        predicted = self.rows.masses @ self.rows.moments(self.own_gamma - self.center_part, "mean")
        return float(np.log(self.observed.sum() / predicted.sum()))


def is_at_bound(observed: np.ndarray, trials: np.ndarray, kind: OutcomeType) -> np.ndarray:
    """Whether a total has no events, or only events."""
    has_none = (observed == 0) & (kind != "amounts")
    has_all = (observed == trials) & (kind == "events")
    return has_none | has_all
