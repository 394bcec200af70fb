"""Corrections to the sampler's density for units and periods, whose true density is too costly to sample."""

import jax
import numpy as np

from lgmm_ppl.likelihood import derivatives
from lgmm_ppl.likelihood.integral import Integral
from lgmm_ppl.posterior.modes import Mode
from lgmm_ppl.posterior.sampler.recovery import recover
from lgmm_ppl.posterior.sampler.target import Target
from lgmm_ppl.support.compilation import compiled
from lgmm_ppl.support.threads import thread_map

# All are choices.
_MOST_INTEGRALS, _FEWEST_EVALUATIONS, _MOST_EVALUATIONS = 12_000, 6, 32
_POINTS, _SPREAD = 128, 2.0  # to which the polynomial is fitted, and their spread in posterior sds
_SLOPES_PER_TERM = 5  # of the polynomial. Fewer slopes lower its degree
_DIFFERENCE = 1e-4  # in theta, for a slope

_terms_and_correction = compiled(jax.vmap(lambda steps, at: (steps.terms(at), steps.correction(at)), (None, 0)), False)


def exact_evaluations(mode: Integral) -> int:
    """How many evaluations of the true density one check can afford."""
    affordable = _MOST_INTEGRALS // max(mode.curves.likelihood.integrals, 1)
    return int(np.clip(affordable, _FEWEST_EVALUATIONS, _MOST_EVALUATIONS))


def with_own_parabola(target: Target, mode: Mode, rng: np.random.Generator) -> Target:
    """The error of the expansion grows as the cube of a step in these entries, and can make false modes.

    So the polynomial takes away what the expansion gives when only they move, and their own parabola is left.
    """
    steps = target.steps
    assert steps
    positions = np.where(steps.rates > 0, mode.draws(_POINTS, _SPREAD, rng), steps.mode)
    change = recover(mode.integral.parameterization, target, positions).total - mode.integral.loglik
    terms, parabola = _terms_and_correction(steps, positions)
    return target._replace(steps=steps._replace(coefficients=np.linalg.lstsq(terms, parabola - change)[0]))


def with_true_slopes(target: Target, mode: Integral, positions: np.ndarray) -> Target:
    """The polynomial is refitted, so that the slopes in these entries match the true ones at some posterior draws.

    The expansion misses, for one, that wider units make beta less certain. That favours a larger sd, as in REML.
    """
    steps = target.steps
    assert steps
    entries, count = np.flatnonzero(steps.rates), len(positions)
    true = list(thread_map(lambda at: derivatives.center_scores(mode.moved(at)).sum(axis=0), list(positions)))
    moved = np.concatenate([positions, *(positions + _DIFFERENCE * row for row in np.eye(len(steps.mode))[entries])])
    # The log-likelihood and then each term; their slopes are by entry and draw, for a step of one posterior sd.
    values = np.column_stack(
        [recover(mode.parameterization, target, moved).total, _terms_and_correction(steps, moved)[0]]
    )
    sds = np.repeat(positions[:, entries].std(axis=0), count)
    slopes = (values[count:] - np.tile(values[:count], (len(entries), 1))) / _DIFFERENCE * sds[:, None]
    errors, degrees = np.transpose(true)[entries].ravel() * sds - slopes[:, 0], (steps.factors >= 0).sum(axis=1)
    used = (degrees > 0) & (
        np.cumsum(np.bincount(degrees))[degrees] - 1 <= max(len(errors) / _SLOPES_PER_TERM, len(entries))
    )
    coefficients = steps.coefficients.copy()
    coefficients[used] += np.linalg.lstsq(slopes[:, 1:][:, used], errors)[0]
    return target._replace(steps=steps._replace(coefficients=coefficients))
