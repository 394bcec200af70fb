"""New centres and outcomes from a fit, on its own rows. Every bootstrap and every study of power draws them here."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from lgmm_ppl.errors import InputError, check_between, check_count, listing, warn
from lgmm_ppl.fitting.view import View, median_of
from lgmm_ppl.likelihood.mixture import Mixture, checked_mixture
from lgmm_ppl.likelihood.parameterization import Hyperparameters, Parameterization
from lgmm_ppl.model.glmm import MIXTURE_SITES
from lgmm_ppl.model.outcomes import as_observed, outcomes_at, simulate_levels
from lgmm_ppl.model.penalty import Penalty
from lgmm_ppl.model.scale import SEEN
from lgmm_ppl.support.display import Displayed, Section
from lgmm_ppl.support.limits import MAX_COMPONENTS
from lgmm_ppl.support.public import public

SET = 0  # stands for the component of a centre whose effect was set
_LARGEST_SCORE = 6.0  # in standard errors. A choice
Fitted = TypeVar("Fitted", bound=Displayed)  # a `Fit`, whose module imports this one


class Replicate(NamedTuple):
    """One simulated table, and its truth."""

    y: np.ndarray  # by row
    effect: np.ndarray  # by centre: gamma less the typical one
    component: np.ndarray  # by centre: numbered from 1 by rising mean, or `SET`
    levels: np.ndarray  # by row, on the model's scale


@dataclass(frozen=True, eq=False, kw_only=True)
class Simulator:
    """The fit, taken as the truth."""

    view: View
    values: dict[str, np.ndarray]  # of every parameter, on the model's scale, with the components by rising mean
    typical: float  # the mixture's median at the centre terms' average, on the user's scale
    effects: Mapping[int, float]  # those that are set, by the centre's position

    @classmethod
    def of(
        cls, view: View, mixture: pd.DataFrame | None = None, effects: Mapping[object, float] | None = None
    ) -> "Simulator":
        """Refuses a model that cannot be simulated from."""
        values = view.scale.sorted({name: x for name, x in view.values.items() if name != SEEN})
        _check_generative(view)
        truth = view.tabulated_mixture.select(0)
        if mixture is not None:
            truth = _stated_mixture(view, mixture)
            values |= truth._replace(means=truth.means + view.shift)._asdict()
        [median] = median_of(truth.select(None), view.tails)
        typical = float(median + view.center_parts.mean())
        return cls(view=view, values=values, typical=typical, effects=_by_position(view, effects))

    def with_effect(self, center: int, effect: float) -> "Simulator":
        return dataclasses.replace(self, effects={**self.effects, center: effect})

    def draw(self, seed: int, replicate: int = 0, moves: np.ndarray | float = 0.0) -> Replicate:
        """The random numbers belong to the replicate. `moves` are added to the rows' levels.

        gamma_i ~ the mixture, then any units and earlier periods given gamma_i, and then each y given its level
        """
        view = self.view
        likelihood = view.estimate.likelihood
        traced = likelihood.traced
        for_gamma, for_outcome = np.random.SeedSequence([seed, replicate]).generate_state(2).tolist()

        count = len(self.values["means"])
        hyper = Hyperparameters.of(likelihood, Penalty(0.0, np.ones(count)))
        gamma, component = Parameterization.of(traced, count).draw_gamma(
            self.values, hyper, len(view.centers), for_gamma
        )
        component = component + 1
        at_typical = view.scale.gamma_to_model(np.full(len(gamma), self.typical), self.values)
        for center, effect in self.effects.items():
            gamma[center] = at_typical[center] + effect
            component[center] = SET

        levels = simulate_levels(traced, likelihood.data, self.values, gamma, for_outcome) + moves
        y = outcomes_at(traced, likelihood.data, self.values, levels, for_outcome)
        y = as_observed(traced, likelihood.data, y, for_outcome)
        return Replicate(y=y, effect=gamma - at_typical, component=component, levels=levels)


def _stated_mixture(view: View, table: pd.DataFrame) -> Mixture:
    columns = ["weight", "mean", "sd"]
    try:
        parts = pd.DataFrame(table)[columns].to_numpy(float).T
    except (KeyError, TypeError, ValueError):
        raise InputError(f"mixture must be a table like fit.mixture, with numbers in {listing(columns)}.") from None
    mixture = checked_mixture(*parts)
    own_sites = [site for site in view.scale.by_component if site not in MIXTURE_SITES]
    if own_sites and (len(table) != view.components or (np.diff(parts[1]) < 0).any()):
        raise InputError(
            f"The model's site {listing(own_sites)} has a value for each component, so mixture must have the fit's "
            f"{view.components}, by rising mean."
        )
    return mixture


def _by_position(view: View, effects: Mapping[object, float] | None) -> dict[int, float]:
    if not isinstance(effects, Mapping | pd.Series | None):
        raise InputError("effects must map centres to numbers, as in {'Bristol': 0.7}.")
    stated = {} if effects is None else dict(effects)
    positions = {label: position for position, label in enumerate(view.centers.index)}
    if unknown := [label for label in stated if label not in positions]:
        raise InputError(f"effects: there is no centre {listing(unknown)}. There are {listing(positions)}.")
    for label, effect in stated.items():
        check_between(f"The effect of {listing([label])}", effect, -np.inf, np.inf)
    return {positions[label]: float(effect) for label, effect in stated.items()}


def _check_generative(view: View) -> None:
    """The score has mean 0 in data from the model. It fails if `sample` ignores what `log_prob` knows."""
    at = view.estimate.integral
    likelihood = view.estimate.likelihood
    if likelihood.spec.model is None:
        return
    traced = likelihood.traced
    data = likelihood.data
    gamma = float(at.mixture.weights @ at.mixture.means)
    levels = simulate_levels(traced, data, view.values, np.full(data.n_centers, gamma), seed=0)
    y = as_observed(traced, data, outcomes_at(traced, data, view.values, levels, seed=0), seed=0)
    _, gradients, curvatures, _ = likelihood.with_outcomes(y).pooled(at.curves.theta, gamma)
    scores = gradients[:, -1]  # in gamma
    variance = max(abs(curvatures.sum()), scores @ scores / 2)
    if abs(scores.sum()) > _LARGEST_SCORE * math.sqrt(variance):
        raise InputError(
            "Outcomes simulated from the model do not follow its own likelihood, so it cannot be bootstrapped. "
            "This happens when censoring is in log_prob but not in sample: see models/weibull.py."
        )


@dataclass(frozen=True, eq=False, repr=False)
class Simulated(Displayed, Generic[Fitted]):
    """One table simulated from a fit, as `Fit.simulate` returns it."""

    _simulator: Simulator
    _replicate: Replicate
    _refit: Callable[[View, np.ndarray, int], Fitted]

    notes = ()

    @property
    def outcome(self) -> pd.Series | pd.DataFrame:
        """By row that the fit used, with the data's own index. It is 1 for an event, or the events among the trials.

        For survival it is a frame of `time` and `status`.
        """
        view = self._simulator.view
        y = self._replicate.y
        index = view.design.index
        if view.model.tally.time_at_risk:
            return pd.DataFrame({"time": np.abs(y), "status": (y > 0).astype(int)}, index)
        is_whole = view.outcome_type != "amounts"
        return pd.Series(y, index, int if is_whole else float, view.design.formula.event_name, copy=True)

    @property
    def centers(self) -> pd.DataFrame:
        """The truth: `gamma`, `effect` (gamma less the typical one) and `component`, which is 0 if it was set."""
        _, effect, component, _ = self._replicate
        columns = {"gamma": self._simulator.typical + effect, "effect": effect, "component": component}
        return pd.DataFrame(columns, self._simulator.view.centers.index)

    @public
    def refit(self, components: int | None = None) -> Fitted:
        """Fit these outcomes, with the first fit's rows and options.

        Parameters
        ----------
        components : int, optional
            The default is the first fit's number.

        Returns
        -------
        Fit
        """
        view = self._simulator.view
        if components is None:
            components = view.components
        check_count("components", components, 1, MAX_COMPONENTS)
        fit = self._refit(view, self._replicate.y, components)
        warn(fit.notes)
        return fit

    def _sections(self) -> list[Section]:
        view = self._simulator.view
        heading = f"Simulated from the fit of {view.coding.formula}: {len(self._replicate.y):,} rows. The truth:"
        return [Section(heading, self.centers)]
