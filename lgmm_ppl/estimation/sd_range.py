"""The one-component likelihood over the whole range of the sd.

It can have several peaks when some centres are far more precise than the rest. The precise ones may agree closely,
which favours a small sd, while the others differ widely. With each centre's curve taken as a parabola, the model is a
weighted regression, and its profile in the sd has a closed form. That only proposes starts: each is climbed exactly.
"""

from typing import NamedTuple

import numpy as np

from lgmm_ppl.estimation.profile import Profile, absolute_inverse
from lgmm_ppl.likelihood import centers

_STEP = 0.1  # in the log of the sd; a choice, and far finer than any peak
_FLAT = 1e-8  # of the usual information, under which a curve has none; a choice
_PRECISE_FEW = 2  # so many of the most precise centres cannot show a spread by themselves; a choice


class Peak(NamedTuple):
    value: float  # up to a constant
    sd: float
    mean: float
    beta_step: np.ndarray


class Parabolas(NamedTuple):
    estimates: np.ndarray  # (centres,): where each peaks
    information: np.ndarray
    shifts: np.ndarray  # (centres, terms): the change in gamma that a step in beta amounts to
    within: np.ndarray  # (terms, terms): the information on beta from comparisons within centres
    within_score: np.ndarray

    @classmethod
    def at(cls, gamma: float, scores: np.ndarray, information: np.ndarray) -> "Parabolas":
        """From the slopes and curvatures at one gamma, with beta held fixed."""
        known = information > _FLAT * np.median(information[information > 0])
        estimates = gamma + scores[known] / information[known]
        return cls(estimates, information[known], np.zeros((len(estimates), 0)), np.zeros((0, 0)), np.zeros(0))

    @classmethod
    def around(cls, point: Profile) -> "Parabolas":
        """From a one-component fit. Beta is free, since terms that vary between centres move with the sd."""
        integral, sd = point.integral, point.integral.mixture.sds[0]
        information, slopes, third = (
            sign * centers.posterior_mean(integral, integral.curves.values, order)
            for sign, order in ((-1, 2), (1, 1), (-1, 3))
        )
        # A straight curve, as of a death at time 0, has no peak and is left out.
        slopes, information = slopes * (information > _FLAT / sd**2), np.maximum(information, _FLAT / sd**2)
        # Where a curve bends ever more sharply, as one event's does, its own parabola would overshoot its peak.
        sharpening = np.maximum(third * slopes / information**2, _FLAT)
        information *= sharpening / np.log1p(sharpening)
        beta = slice(integral.parameterization.traced.terms)
        shifts = centers.shifts(integral)[:, beta]
        weights = 1 / (sd**2 + 1 / information)
        centred = shifts - weights @ shifts / weights.sum()
        eigenvalues, axes = np.linalg.eigh(-point.hessian[beta, beta] - (centred.T * weights) @ centred)
        within = (axes * np.maximum(eigenvalues, 0)) @ axes.T
        return cls(
            integral.gamma + slopes / information, information, shifts, within, point.grad[beta] - slopes @ shifts
        )

    def profile(self, sd: float) -> Peak:
        weights = 1 / (sd**2 + 1 / self.information)
        middle, mean_shift = weights @ self.estimates / weights.sum(), weights @ self.shifts / weights.sum()
        residuals, shifts = self.estimates - middle, self.shifts - mean_shift
        score = self.within_score + (weights * residuals) @ shifts
        step = absolute_inverse(self.within + (shifts.T * weights) @ shifts) @ score
        value = (np.log(weights).sum() - weights @ residuals**2 + score @ step) / 2
        return Peak(float(value), sd, float(middle - mean_shift @ step), step)

    def peaks(self, lowest: float) -> list[Peak]:
        """By rising sd. The likelihood falls for every sd above the range of the estimates."""
        highest = np.clip(np.ptp(self.estimates), 2 * lowest, 1e8 * lowest)
        found = [self.profile(sd) for sd in np.exp(np.arange(np.log(lowest), np.log(highest), _STEP))]
        rises = np.diff([-np.inf, *(point.value for point in found), -np.inf]) > 0
        return [found[i] for i in np.flatnonzero(rises[:-1] & ~rises[1:])]


def detectable_sd(information: np.ndarray) -> float:
    """The sd whose square is one standard error from 0, given each centre's information on its gamma."""
    return float((2 / (information @ information)) ** 0.25)


def broadly_detectable_sd(information: np.ndarray) -> float:
    """The same, with the most precise centres counted as no more precise than the next."""
    ranked = np.sort(information[information > _FLAT * np.median(information[information > 0])])
    return detectable_sd(np.minimum(ranked, ranked[max(len(ranked) - 1 - _PRECISE_FEW, 0)]))
