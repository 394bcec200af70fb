"""Where the one-component fit starts: at the pooled fit or, with units or periods, at their Gaussian approximation."""

from typing import NamedTuple

import numpy as np

from lgmm_ppl.errors import InputError
from lgmm_ppl.estimation.pooled import Pooled, fit_pooled, theta_scale
from lgmm_ppl.estimation.profile import absolute_inverse, ascend, maximize_mixture
from lgmm_ppl.estimation.sd_range import Parabolas, broadly_detectable_sd, detectable_sd
from lgmm_ppl.estimation.search import search_space
from lgmm_ppl.likelihood import centers, derivatives
from lgmm_ppl.likelihood.base import Likelihood
from lgmm_ppl.likelihood.curves import Curves
from lgmm_ppl.likelihood.integral import Integral, integrate
from lgmm_ppl.likelihood.layers.kalman import KalmanLikelihood
from lgmm_ppl.likelihood.layers.likelihood import layers_of
from lgmm_ppl.likelihood.layers.slides import UnitLikelihood
from lgmm_ppl.likelihood.mixture import Mixture
from lgmm_ppl.likelihood.parameterization import Hyperparameters, Parameterization
from lgmm_ppl.likelihood.rows import RowLikelihood
from lgmm_ppl.model.penalty import Penalty

# These constants are choices.
ROUGH_FACTOR = 3e3  # times the integral's usual error, for the first steps
_MOST_EM_STEPS = 10
_SETTLED = 0.03  # in large steps
# By round, the gain at which an ascent on the Gaussian approximation stops. Each round matches that approximation where
# the last put the units' levels.
_KALMAN_TOLERANCES = (0.05, 1e-4)
_START_INSIDE = 0.03  # an sd within centres starts at no less than this share of the smallest detectable one
_START_LOGIT = 9.0  # and the logit of the persistence starts no further from 0 than this


class Start(NamedTuple):
    """A first guess at the one-component fit."""

    pooled: Pooled
    converged: bool  # whether the pooled fit did
    theta: np.ndarray
    mean: float
    sd: float
    information: np.ndarray  # (centres,): on each centre's gamma
    unit_scale: float = 0.0  # the smallest unit_sd that could be detected, or 0 without units and periods


def first_start(likelihood: Likelihood, hyper: Hyperparameters) -> Start:
    if likelihood.has_layers:
        return _layered_start(likelihood, hyper)
    return _pooled_start(likelihood, hyper)


def one_component_position(
    likelihood: Likelihood, hyper: Hyperparameters, theta: np.ndarray, mean: float, sd: float
) -> np.ndarray:
    mixture = Mixture(np.ones(1), np.array([mean]), np.array([sd]))
    return Parameterization.of(likelihood.traced, 1).encode(mixture, likelihood.traced.row_layout.split(theta), hyper)


def large_step(pooled: Pooled, likelihood: Likelihood, sd: float) -> np.ndarray:
    """In each entry of theta."""
    scale = theta_scale(pooled, likelihood)[:-1]
    beta = slice(likelihood.traced.terms)
    scale[beta] = np.maximum(scale[beta], sd)
    return scale


def least_within_sds(at: Integral, unit_scale: float) -> dict[str, float]:
    """For each sd of variation within centres, about the smallest value that the data could tell from 0."""
    entries = at.parameterization.traced.ranges.sds
    likelihood = at.curves.likelihood
    least = dict.fromkeys(entries, unit_scale)
    if "dispersion" in least:  # it is seen against the drift, and a variance is known to 1 / sqrt(count)
        steps = likelihood.n_centers * (likelihood.data.layer_sizes[1] - 1)  # from one period to the next
        drift_sd = np.exp(at.curves.theta[entries["drift_sd"]])
        least["dispersion"] = float(drift_sd * steps**-0.25)
    return least


def _pooled_start(likelihood: Likelihood, hyper: Hyperparameters) -> Start:
    """The pooled fit, with an sd from each centre's one-step estimate of its own gamma."""
    unpenalized = hyper._replace(penalty=Penalty(0.0, np.ones(1)))
    pooled, converged = fit_pooled(likelihood, Parameterization.of(likelihood.traced, 1), unpenalized)
    mean = float(pooled.whole[-1])
    information = np.abs(pooled.center_curvatures)
    if not information.max() > 0:
        raise InputError(
            "The likelihood has no curvature in gamma where the fit starts, and the fit needs some. It needs an "
            "outcome whose density is smooth in gamma, and a link that is not the wrong way round: a link here takes "
            "the linear predictor to the mean, as jax.nn.sigmoid does."
        )
    parabolas = Parabolas.at(mean, pooled.center_scores[:, -1], information)
    widest = parabolas.peaks(detectable_sd(information))[-1]
    # A few wild one-step estimates would make the first range far too wide.
    sd = min(widest.sd, 3 * np.quantile(np.abs(parabolas.estimates - mean), 0.9))
    sd = max(sd, broadly_detectable_sd(information))
    return Start(pooled, converged, theta=pooled.whole[:-1], mean=mean, sd=sd, information=information)


def _layered_start(likelihood: Likelihood, hyper: Hyperparameters) -> Start:
    """The maximum of the Gaussian approximation. That is first matched to a fit that takes each unit for a centre."""
    units = layers_of(likelihood).units
    traced = likelihood.traced
    first = _pooled_start(RowLikelihood(units.traced, units.data, units.spec), hyper)
    at = _by_unit(units, first, hyper)
    unit_scale = broadly_detectable_sd(centers.information(at))
    sd = max(float(at.mixture.sds[0]), unit_scale)
    parameterization = at.parameterization
    curves = at.curves
    level_means = at.gamma
    level_sds = at.gamma_sd
    guesses = {"unit_sd": sd / 3, "drift_sd": sd / 3, "persistence": 0.8}
    position = parameterization.with_values(at.position, hyper, guesses)
    space = search_space(parameterization, hyper, position, sd, unit_scale)
    scale = large_step(first.pooled, likelihood, sd)
    for tolerance in _KALMAN_TOLERANCES:
        mean = float(at.mixture.means[0])
        kalman = KalmanLikelihood(likelihood, curves, units.slides, level_means, level_sds).with_origin(mean)
        at = integrate(Curves(kalman, position[: len(scale)]), parameterization, hyper, position)
        at = ascend(at, space, scale, tolerance).point.integral

        # An exact ascent could not leave the boundary, where the slope in theta vanishes.
        least = {site: _START_INSIDE * each for site, each in least_within_sds(at, unit_scale).items()}
        theta = traced.ranges.inside(at.curves.theta, least, _START_LOGIT)
        information = centers.information(at)
        level_means, level_sds = kalman.levels(at.curves.theta, at.curves.nodes, at.node_weights)
        sd = max(float(at.mixture.sds[0]), broadly_detectable_sd(information))
        position = one_component_position(likelihood, hyper, theta, at.mixture.means[0], sd)
        curves = Curves(units, theta).on(curves.breaks)
    return Start(
        pooled=first.pooled,
        converged=True,
        theta=theta,
        mean=float(at.mixture.means[0]),
        sd=sd,
        information=information,
        unit_scale=unit_scale,
    )


def _by_unit(units: UnitLikelihood, first: Start, hyper: Hyperparameters) -> Integral:
    """With each unit as a centre, roughly. EM steps move what the rows say within units, such as a dispersion.

    The coefficients that only slide whole units stay as they were pooled. There is one for each period, and the
    Gaussian approximation follows them exactly.
    """
    parameterization = Parameterization.of(units.traced, 1)
    position = one_component_position(units, hyper, first.theta, first.mean, first.sd)
    space = search_space(parameterization, hyper, position, first.sd, detectable_sd(first.information))
    curves = Curves(units, first.theta, tolerance_factor=ROUGH_FACTOR)
    at = maximize_mixture(integrate(curves, parameterization, hyper, position), space).point.integral

    entries = np.flatnonzero(~units.slides.is_sliding[: units.traced.outcome_size])
    own = np.arange(len(entries)) + units.slides.is_sliding.any()  # their places among a unit's own derivatives
    scale = large_step(first.pooled, units, first.sd)[entries]
    for _ in range(_MOST_EM_STEPS if len(entries) else 0):
        # One Newton step on Q, the posterior mean of the rows' log-likelihood
        gradient = derivatives.theta_scores(at).sum(axis=0)[own] + at.density.prior_grad[entries]
        hessian = derivatives.row_hessian(at)[np.ix_(own, own)] + at.density.prior_hessian[np.ix_(entries, entries)]
        step = absolute_inverse(hessian) @ gradient
        length = np.abs(step / scale).max()
        if length < _SETTLED:
            break
        position = at.position.copy()
        position[entries] += step / max(length, 1)
        at = maximize_mixture(at.moved(position), space).point.integral
    return at
