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
    """The approximate likelihood at one sd, maximised in the mean and beta."""

    value: float  # up to a constant
    sd: float
    mean: float
    beta_step: np.ndarray  # from the beta at which the parabolas were matched


class Parabolas(NamedTuple):
    """The centres' curves, each taken as -information_i (gamma + shifts_i' beta_step - estimate_i)^2 / 2."""

    estimates: np.ndarray  # (centres,): where each peaks
    information: np.ndarray
    shifts: np.ndarray  # (centres, terms): the change in gamma that a step in beta amounts to
    within: np.ndarray  # (terms, terms): the information on beta from comparisons within centres
    within_score: np.ndarray  # (terms,): the score from those

    @classmethod
    def at(cls, gamma: float, scores: np.ndarray, information: np.ndarray) -> "Parabolas":
        """From the slopes and curvatures at one gamma, with beta held fixed."""
        known = _has_peak(information)
        estimates = gamma + scores[known] / information[known]
        return cls(
            estimates=estimates,
            information=information[known],
            shifts=np.zeros((len(estimates), 0)),
            within=np.zeros((0, 0)),
            within_score=np.zeros(0),
        )

    @classmethod
    def around(cls, point: Profile) -> "Parabolas":
        """From a one-component fit. Beta is free, since terms that vary between centres move with the sd."""
        integral = point.integral
        sd = integral.mixture.sds[0]
        values = integral.curves.values
        slopes = centers.posterior_mean(integral, values, derivative=1)
        information = -centers.posterior_mean(integral, values, derivative=2)
        information_slopes = -centers.posterior_mean(integral, values, derivative=3)

        # A straight curve, as of a death at time 0, has no peak and is left out.
        least = _FLAT / sd**2
        slopes = np.where(information > least, slopes, 0.0)
        information = np.maximum(information, least)

        # Where a curve bends ever more sharply, as one event's does, its own parabola would overshoot its peak.
        sharpening = np.maximum(information_slopes * slopes / information**2, _FLAT)
        information *= sharpening / np.log1p(sharpening)

        # The information on beta within centres is the fit's, less that between them.
        beta = slice(integral.parameterization.traced.terms)
        shifts = centers.shifts(integral)[:, beta]
        weights = 1 / (sd**2 + 1 / information)
        centred = shifts - weights @ shifts / weights.sum()
        between = (centred.T * weights) @ centred
        eigenvalues, axes = np.linalg.eigh(-point.hessian[beta, beta] - between)
        return cls(
            estimates=integral.gamma + slopes / information,
            information=information,
            shifts=shifts,
            within=(axes * np.maximum(eigenvalues, 0)) @ axes.T,
            within_score=point.grad[beta] - slopes @ shifts,
        )

    def profile(self, sd: float) -> Peak:
        """Weighted least squares, with w_i = 1 / (sd^2 + 1 / information_i) and residuals r_i from the weighted mean.

        value = (sum_i log w_i - sum_i w_i r_i^2 + score' step) / 2, where the last term is what beta's step gains
        """
        weights = 1 / (sd**2 + 1 / self.information)
        mean = weights @ self.estimates / weights.sum()
        mean_shift = weights @ self.shifts / weights.sum()
        residuals = self.estimates - mean
        shifts = self.shifts - mean_shift

        score = self.within_score + (weights * residuals) @ shifts
        between = (shifts.T * weights) @ shifts
        step = absolute_inverse(self.within + between) @ score
        value = (np.log(weights).sum() - weights @ residuals**2 + score @ step) / 2
        return Peak(value=float(value), sd=sd, mean=float(mean - mean_shift @ step), beta_step=step)

    def peaks(self, lowest: float) -> list[Peak]:
        """By rising sd. The likelihood falls for every sd above the range of the estimates."""
        highest = np.clip(np.ptp(self.estimates), 2 * lowest, 1e8 * lowest)
        sds = np.exp(np.arange(np.log(lowest), np.log(highest), _STEP))
        points = [self.profile(sd) for sd in sds]
        values = [point.value for point in points]
        rises = np.diff([-np.inf, *values, -np.inf]) > 0
        is_peak = rises[:-1] & ~rises[1:]
        return [points[i] for i in np.flatnonzero(is_peak)]


def detectable_sd(information: np.ndarray) -> float:
    """The sd whose square is one standard error from 0, given each centre's information I_i on its gamma.

    At 0, the estimate of sd^2 has the variance 2 / sum_i I_i^2.
    """
    return float((2 / (information @ information)) ** 0.25)


def broadly_detectable_sd(information: np.ndarray) -> float:
    """The same, with the most precise centres counted as no more precise than the next."""
    ranked = np.sort(information[_has_peak(information)])
    cap = ranked[max(len(ranked) - 1 - _PRECISE_FEW, 0)]
    return detectable_sd(np.minimum(ranked, cap))


def _has_peak(information: np.ndarray) -> np.ndarray:
    usual = np.median(information[information > 0])
    return information > _FLAT * usual
