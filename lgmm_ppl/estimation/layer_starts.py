"""Starting values for unit_sd, drift_sd and persistence, from a fit that takes each unit for a centre."""

from typing import NamedTuple

import numpy as np

from lgmm_ppl.estimation.profile import Profile
from lgmm_ppl.estimation.sd_range import Parabolas, broadly_detectable_sd
from lgmm_ppl.likelihood.layers.laws import with_values
from lgmm_ppl.likelihood.layers.likelihood import LayeredLikelihood


class LayerStart(NamedTuple):
    theta: np.ndarray
    sd: float  # of gamma
    information: np.ndarray  # (centres,): about each gamma
    unit_scale: float  # about the smallest unit_sd that the data could tell from 0


def layer_start(likelihood: LayeredLikelihood, by_unit: Profile) -> LayerStart:
    """Two units of a centre differ by twice the variance that lies within centres."""
    parabolas, owner, has_periods = Parabolas.around(by_unit), likelihood.owner, likelihood.lag.any()
    least, errors = broadly_detectable_sd(parabolas.information) ** 2, 1 / parabolas.information
    total = max(by_unit.integral.mixture.sds[0] ** 2, 2 * least)
    # Periods are paired in time order, and units at random.
    order = np.lexsort((-likelihood.lag if has_periods else np.random.default_rng(0).random(len(owner)), owner))
    first, second = order[:-1][np.diff(owner) == 0], order[1:][np.diff(owner) == 0]
    noise = (errors[first] + errors[second]) / 2
    excess = (parabolas.estimates[first] - parabolas.estimates[second]) ** 2 / 2 - noise
    within = np.clip(np.average(excess, weights=(total + noise) ** -2), max(least, total / 30), 0.9 * total)
    values, between = {"unit_sd": within**0.5}, total - within
    if has_periods:  # half of it is put down to drift
        values = {"unit_sd": (within / 2) ** 0.5, "drift_sd": within**0.5, "persistence": 1 - within / total / 2}
    theta = with_values(likelihood.traced, by_unit.position, values)
    return LayerStart(theta, between**0.5, np.bincount(owner, 1 / (within + errors)), least**0.5)
