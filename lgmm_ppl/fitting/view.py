"""One view of a result's centres, which every rule, measure and plot reads.

A result is a model, its rows and some draws of its sites. A fit has one draw. `posterior/view.py` has the views of
real draws. Everything is on the user's scale unless noted.
"""

from collections.abc import Collection
from dataclasses import dataclass, fields
from typing import Literal

import numpy as np
from scipy.special import ndtri

from lgmm_ppl.data.design import Coding, Design
from lgmm_ppl.errors import InputError, listing
from lgmm_ppl.estimation.estimate import Estimate, reference_integral
from lgmm_ppl.fitting.cautions import all_or_nothing_components
from lgmm_ppl.fitting.description import Description
from lgmm_ppl.fitting.names import is_of_mixture, scale_of_estimate
from lgmm_ppl.fitting.prediction import FittedModel
from lgmm_ppl.fitting.tables import TAILS, Tables, memberships_in
from lgmm_ppl.fitting.totals import FittedRows, OutcomeType, RowModel, Totals, outcome_type
from lgmm_ppl.fitting.units import UnitLaw
from lgmm_ppl.likelihood import centers as curves
from lgmm_ppl.likelihood.mixture import Mixture
from lgmm_ppl.likelihood.tails import Tails, component_logs, tails_of_centers
from lgmm_ppl.model.data import LAG, by_unit, unit_owners
from lgmm_ppl.model.scale import Scale
from lgmm_ppl.support.limits import MAX_DRAW_CELLS
from lgmm_ppl.support.threads import lazy

Null = int | Collection[int] | None  # component numbers, from 1 by rising mean; None is the heaviest
Scope = Literal["latest", "all", "units"]  # of totals: the latest period's rows, or all, by centre; or all, by unit

# These are choices.
_HALVINGS = 50  # in the search for a mixture's median
_TINY = 1e-100  # stands for an sd of 0
_FEWEST_DRAWS = 400  # of gamma from a fit
_MOST_DRAWS = 4000
_RUNAWAY = 2.0  # a mixture this many times as wide as the one-component fit has a component that is not placed
_MEMORY_SHARE = 1 / 8  # of the limit on draws that those may take


@dataclass(frozen=True, eq=False)
class Source:
    """What a fit was computed from, and does not save."""

    design: Design
    estimate: Estimate
    lasting_levels: np.ndarray  # of each centre in each period, on the model's scale


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class View(Tables):
    """Of a fit. Its tables are the fit's own."""

    model: FittedModel
    source: Source | None  # None once the fit has been saved
    null: Null = None  # as it was given to the draws

    has_draws = False
    has_estimate = True  # False for a model that could only be sampled

    def __getstate__(self) -> dict[str, object]:
        """What has been worked out from the fields may hold compiled code, and is left behind."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    # The model and its rows

    @property
    def coding(self) -> Coding:
        return self.model.coding

    @property
    def description(self) -> Description:
        return self.model.description

    @property
    def design(self) -> Design:
        return self.required_source.design

    @property
    def estimate(self) -> Estimate:
        return self.required_source.estimate

    @property
    def required_source(self) -> Source:
        if self.source is None:
            raise InputError("This needs the rows, and a loaded fit has none. Fit the data again.")
        return self.source

    @property
    def plugin(self) -> "View":
        """At the point estimate."""
        return self

    @lazy
    def scale(self) -> Scale:
        return scale_of_estimate(self.coding, self.estimate)

    @property
    def outcome_type(self) -> OutcomeType:
        return outcome_type(self.design)

    @lazy
    def is_compared(self) -> np.ndarray:
        """The centres that may be tested, flagged and graded. A loaded fit can tell only which have rows."""
        return self.totals.is_exposed if self.source else self.centers["size"].to_numpy() > 0

    def check_nothing_fixed(self, work: str, mixture_only: bool = False) -> None:
        names = [name for name, _ in self.estimate.settings.fixed if is_of_mixture(name) or not mixture_only]
        if names:
            raise InputError(f"{work} cannot hold {listing(names)} fixed. Fit again without that.")

    # The draws

    @property
    def mixtures(self) -> Mixture:
        """Each part is (draws, components)."""
        return self.tabulated_mixture

    @property
    def tabulated_mixture(self) -> Mixture:
        """That of the table `mixture`, as one draw."""
        return Mixture(*self.mixture[["weight", "mean", "sd"]].to_numpy().T[:, None])

    @property
    def center_parts(self) -> np.ndarray:
        """The centre terms' part of gamma, z' alpha: (draws or 1, centres)."""
        return self.model.center_terms_part[None]

    @property
    def memberships(self) -> np.ndarray:
        """(draws, centres, components)"""
        return memberships_in(self)[None]

    @property
    def mean_gamma(self) -> np.ndarray:
        return self.centers["gamma"].to_numpy()

    @property
    def mean_residual(self) -> np.ndarray:
        """The part of gamma that the mixture describes: all of it, less any centre terms' part."""
        return self.mean_gamma - self.center_parts.mean(axis=0)

    @property
    def gamma_draws(self) -> np.ndarray:
        """(draws, centres), up to a shift. Those of a fit are from each centre's posterior at the estimates."""
        integral = self.estimate.integral
        rng = np.random.default_rng(self.estimate.settings.seed)
        count = int(np.clip(MAX_DRAW_CELLS * _MEMORY_SHARE / len(integral.masses), _FEWEST_DRAWS, _MOST_DRAWS))
        edges = np.cumsum(np.append(0, np.exp(integral.grid.log_weights)))  # a node's weight is about its cell's width
        levels = (np.arange(count) + 0.5) / count
        draws = [rng.permutation(np.interp(levels, np.cumsum([0, *row]), edges)) for row in integral.masses]
        return np.transpose(draws) + self.model.center_terms_part

    # The population, and each centre against it

    def component_logs(self, z: np.ndarray) -> np.ndarray:
        """A component's log density at z times its sd from its mean."""
        return component_logs(self.estimate.integral, z)

    @lazy
    def tails(self) -> Tails:
        """Of one component."""
        if self.source is None:
            return Tails()
        tails, _ = tails_of_centers(self.estimate.integral)
        return tails

    @lazy
    def typical(self) -> np.ndarray:
        """The mixture's median, at the centre terms' average: (draws,).

        An outlying component would pull the mixture's mean away from every ordinary centre.
        """
        return median_of(self.mixtures, self.tails) + self.center_parts.mean(axis=1)

    @lazy
    def effects(self) -> np.ndarray:
        """Each centre's gamma less the typical one: the estimate and the ends of its 95% interval, (3, centres)."""
        return np.vstack([self.mean_gamma - self.typical.mean(), self.effect_intervals()])

    def effect_intervals(self) -> np.ndarray:
        return self.centers[["lower", "upper"]].to_numpy().T - self.typical

    def beyond(self, margin: float) -> tuple[np.ndarray, np.ndarray]:
        """The chances of lying more than the margin below the typical centre, and above it: (draws, centres)."""
        at = self.estimate.integral
        middle = self.typical_level - self.model.center_terms_part
        below = at.grid.cdf(at.masses, middle - margin)
        above = 1 - at.grid.cdf(at.masses, middle + margin)
        return below[None], above[None]

    @property
    def reliability(self) -> np.ndarray:
        """The share of the variation in a centre's own result that is signal: tau^2 / (tau^2 + 1 / I_i).

        A component of centres with no events or only events can lie anywhere. The one-component fit then serves.
        """
        estimate = self.estimate
        between = self.model.variance  # tau^2
        integral = estimate.integral
        if all_or_nothing_components(estimate) or between > (_RUNAWAY * estimate.gaussian.sd) ** 2:
            between = estimate.gaussian.sd**2
            integral = reference_integral(estimate.gaussian)
        signal = (between + self.model.center_terms_part.var()) * curves.information(integral)
        return signal / (1 + signal)

    # Outcomes. A level is a gamma as `Totals` takes it.

    @property
    def values(self) -> dict[str, np.ndarray]:
        """The parameters on the model's scale: the estimate of a fit, or the posterior means of draws."""
        return self.model.values

    @property
    def shift(self) -> float:
        """A level less the user's gamma."""
        return self.model.shift

    @property
    def typical_level(self) -> float:
        return float(self.typical.mean()) + self.shift

    @lazy
    def typical_rate(self) -> float:
        """The overall rate, if the typical centre had all the rows."""
        return self.totals.overall_rate(self.typical_level)

    def level_intervals(self) -> np.ndarray:
        """The 95% interval of each centre's own level: (2, centres).

        A fit takes the population's mean as known, so with an sd of 0 its intervals would have no width. That mean's
        variance is added, as far as each centre is shrunk towards it (Morris, 1983):

        variance_i = gamma_sd_i^2 + B_i^2 / sum_j w_j,   B_i = gamma_sd_i^2 / tau^2,   w_j = 1 / (tau^2 + 1 / I_j)
        """
        information = curves.information(self.estimate.integral)  # I
        between = self.model.variance  # tau^2
        variance_of_mean = 1 / np.sum(information / (1 + between * information))
        shrinkage = np.minimum(self.centers["gamma_sd"].to_numpy() ** 2 / between, 1) if between else 1.0
        further_reach = ndtri(TAILS[1]) * shrinkage * np.sqrt(variance_of_mean)
        reaches = self.centers[["lower", "upper"]].to_numpy().T - self.mean_gamma
        return self.mean_gamma + self.shift + np.array([[-1], [1]]) * np.hypot(reaches, further_reach)

    @lazy
    def totals(self) -> Totals:
        """With periods, they are those of the latest."""
        return self.totals_of("latest")

    def totals_of(
        self, scope: Scope, *, values: dict[str, np.ndarray] | None = None, has_unit_effects: bool = True
    ) -> Totals:
        """At other `values` if they are given. Without unit effects, a gamma is a row's whole level."""
        values = self.values if values is None else values
        rows = self.row_model(values, has_unit_effects, by_units=scope == "units")
        owner = np.arange(len(self.centers))
        if scope == "units":
            owner, _ = unit_owners(self.estimate.likelihood.data)
        elif scope == "latest" and LAG in rows.data.columns:
            rows = rows.of_rows(np.flatnonzero(rows.data[LAG] == 0))
        return Totals(
            design=self.design,
            model=self.model,
            rows=rows,
            center_part=self.scale.center_part(values)[owner],
            own_gamma=self.mean_gamma[owner] + self.shift,
        )

    def row_model(self, values: dict[str, np.ndarray], has_unit_effects: bool, by_units: bool) -> RowModel:
        likelihood = self.estimate.likelihood
        data = by_unit(likelihood.data) if by_units else likelihood.data
        return FittedRows(likelihood.traced, data, values, self.model.unit_law if has_unit_effects else UnitLaw())

    def unexposed_notes(self) -> list[str]:
        """On the centres that are not compared."""
        labels = self.centers.index
        is_open = self.centers["size"].to_numpy() > 0
        notes = []
        if not is_open.all():
            notes.append(
                f"These centres have no rows in the latest period: {listing(labels[~is_open])}. They inform the fit, "
                "but have no ratio, grade or rank, and are tested only for a drift over their earlier periods."
            )
        if (is_lacking := is_open & ~self.is_compared).any():
            lacking = "follow-up time" if self.model.tally.time_at_risk else "trials"
            notes.append(
                f"These centres have no {lacking}, so nothing is expected of them: {listing(labels[is_lacking])}. "
                "They have no ratio, test, flag, grade or rank, and are left out of the funnel plot."
            )
        return notes


def median_of(mixtures: Mixture, tails: Tails) -> np.ndarray:
    """(draws,), by bisection between the components' own medians."""
    weights, means, sds = mixtures
    medians = means + sds * tails.median
    low = medians.min(axis=1)
    high = medians.max(axis=1)
    for _ in range(_HALVINGS if means.shape[1] > 1 else 0):
        middle = (low + high) / 2
        z = (middle[:, None] - means) / np.maximum(sds, _TINY)
        is_above = (weights * tails.cdf(z)).sum(axis=1) > 0.5
        low = np.where(is_above, low, middle)
        high = np.where(is_above, middle, high)
    return (low + high) / 2


def view_of(result: object, *, takes_draws: bool = True) -> View:
    """A fit and its draws hold their view privately, which keeps it out of the public interface."""
    view = getattr(result, "_view", None)
    if isinstance(view, View) and (takes_draws or not view.has_draws):
        return view
    wanted = "lgmm.fit or lgmm.sample_posterior" if takes_draws else "lgmm.fit"
    has_fit = hasattr(getattr(result, "fit", None), "_view") and getattr(view, "has_estimate", True)
    advice = " Pass its fit, as in result.fit." if has_fit else ""
    if isinstance(view, View) and not view.has_estimate:
        advice = " A model from lgmm.sample has no point estimate, so this does not apply to it."
    raise InputError(f"Expected the result of {wanted}, not {type(result).__name__}.{advice}")
