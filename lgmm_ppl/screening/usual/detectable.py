"""How far out a centre of median size would have to be for the outlier test to name it."""

from typing import NamedTuple

import jax
import numpy as np
from scipy.special import ndtr

from lgmm_ppl.fitting.result import Fit, estimate_of, model_of
from lgmm_ppl.model.outcomes import row_moments
from lgmm_ppl.screening.totals import Totals
from lgmm_ppl.screening.usual.tails import OutlierTest

_STEP = 5  # of the test's grid; a choice
_TINY = 1e-300  # keeps a quotient or a log finite


class Detectable(NamedTuple):
    """Totals for that centre's own rows. An end is NaN if no result on that side would be enough."""

    trials: float
    usual: float
    lowest: float
    highest: float


def detectable(fit: Fit, test: OutlierTest, fdr: float) -> Detectable:
    """For a lone outlier. The total is taken to be normal on the scale that makes its variance constant."""
    totals, traced = Totals(fit, model_of(fit).values), estimate_of(fit).likelihood.traced
    middle = float(test.grid[np.searchsorted(test.usual.cumsum(), 0.5)])
    by_size = np.lexsort(
        (totals.expected(middle + model_of(fit).center_terms_part.mean(), "variance"), totals.exposure)
    )
    center = by_size[test.tested[by_size]][test.tested.sum() // 2]
    own, gammas = np.flatnonzero(totals.data.center == center), test.grid[::_STEP]
    copies = jax.tree.map(lambda column: column[np.tile(own, len(gammas))], totals.data)
    copies = copies.replace(center=np.repeat(np.arange(len(gammas)), len(own)))
    weights = np.tile(totals.weights[own], len(gammas))
    means, variances = (
        np.bincount(copies.center, weights**power * row_moments(traced, copies, totals.values, gammas, moment))
        for power, moment in ((1, "mean"), (2, "variance"))
    )
    sds = np.sqrt(variances)
    scores = np.cumsum(np.append(0, 2 * np.abs(np.diff(means)) / (sds[1:] + sds[:-1] + _TINY)))
    gaps = scores[:, None] - np.interp(test.grid, gammas, scores)
    log_level = np.log(fdr / test.tested.sum() / 2)
    log_below, log_above = (np.log(ndtr(sign * gaps) @ test.usual + _TINY) for sign in (1, -1))
    ends = np.interp(log_level, log_below, means, np.nan), np.interp(-log_level, -log_above, means, right=np.nan)
    lowest, highest = ends if means[-1] > means[0] else ends[::-1]
    return Detectable(
        float(totals.trials[center]), float(np.interp(middle, gammas, means)), float(lowest), float(highest)
    )
