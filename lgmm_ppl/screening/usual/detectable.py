"""How far out a centre of median size would have to be for the outlier test to name it.

That centre is given more and more extreme outcomes, and the table is fitted and tested again. Among many centres, one
hardly moves the fit, so only its own curve and p-value are computed again. The total is then right to within a few
events.
"""

from typing import NamedTuple

import jax
import numpy as np
from scipy.special import ndtri

from lgmm_ppl.errors import InputError
from lgmm_ppl.fitting.fit import with_outcomes
from lgmm_ppl.fitting.totals import is_at_bound
from lgmm_ppl.fitting.view import View, view_of
from lgmm_ppl.likelihood import centers
from lgmm_ppl.likelihood.curves import Curves
from lgmm_ppl.model.data import LAG
from lgmm_ppl.model.outcomes import as_observed, outcomes_at
from lgmm_ppl.screening.outliers import ROUGH, leverage_shifts, outlier_test
from lgmm_ppl.screening.usual.roots import roots_on
from lgmm_ppl.screening.usual.tails import OutlierTest, with_other_curve
from lgmm_ppl.support.threads import thread_map

# These choices set only the accuracy and the cost. Scores are the normal quantiles of the test's p-values.
_MOST_TRIALS = 20  # on each side
_CLOSE_ENOUGH = 0.12  # by which a flagged score may pass the threshold, for the search to stop
_MOST_GROWTH = 2.0  # of the distance in one step
_HALVINGS = 30
# One centre hardly moves the fit if so many have some events, and if its leverage is under this.
_MANY_CENTERS = 100
_SLIGHT_LEVERAGE = 0.03


class Detectable(NamedTuple):
    """Totals for that centre's own rows. An end is NaN if no result on that side would be enough."""

    trials: float
    usual: float
    lowest: float
    highest: float


class _Trial(NamedTuple):
    """What the test made of one result."""

    distance: float  # of gamma from the usual centre's
    total: float
    score: float  # how far out on the side that is searched
    is_flagged: bool


def detectable(view: View, test: OutlierTest, fdr: float) -> Detectable | None:
    """For a lone outlier, from the one-component fit. None if the model has no mean, or a new fit fails."""
    try:
        search = _Search(view, test, fdr)
        first, second = thread_map(search.nearest_flagged, [-1, 1])
    except InputError:
        return None
    lowest, highest = (second, first) if view.model.mean_falls else (first, second)
    return Detectable(search.trials, search.usual_total, lowest, highest)


class _Search:
    """Over the outcomes of the centre of median size."""

    def __init__(self, view: View, test: OutlierTest, fdr: float) -> None:
        self.view = view
        self.test = test
        self.fdr = fdr
        self.traced = view.estimate.likelihood.traced
        self.totals = view.totals
        self.threshold = -ndtri(fdr / test.tested.sum() / 2)
        self.middle = float(test.grid[np.searchsorted(test.usual.cumsum(), 0.5)])
        variances = self.totals.expected(self.middle + view.model.center_terms_part.mean(), "variance")
        by_size = np.lexsort((variances, self.totals.exposure))
        self.center = by_size[test.tested[by_size]][test.tested.sum() // 2]
        self.whole = view.totals_of("all")
        self.rows = np.flatnonzero(self.whole.data.center == self.center)
        self.data = jax.tree.map(lambda column: column[self.rows], self.whole.data)
        # With periods, every one of them gets the result, and the total is that of the latest.
        self.is_latest = self.data[LAG] == 0 if LAG in self.data.columns else np.ones(len(self.rows), bool)
        self.weights = self.totals.weights[self.totals.data.center == self.center]
        self.trials = float(self.totals.trials[self.center])
        self.usual_total = self._summed(self._means(self.data.y, self.middle))
        self.has_trials = view.outcome_type == "events"
        self.is_count = view.outcome_type != "amounts" and not view.model.tally.time_at_risk
        assert test.evidence
        _, leverages = leverage_shifts(view.estimate.gaussian)
        informative = (test.tested & ~test.evidence.at_bound).sum()
        self.moves_fit = informative < _MANY_CENTERS or leverages[self.center] > _SLIGHT_LEVERAGE

    def nearest_flagged(self, side: int) -> float:
        """The total, on that side of the usual gamma. The score is nearly linear in the distance, so secants serve."""
        gaussian = self.view.estimate.gaussian
        error = (centers.information(gaussian.integral)[self.center] + gaussian.sd**-2 / 100) ** -0.5
        distance = self.threshold * float(np.hypot(gaussian.sd, error))
        inner = _Trial(0.0, self._total(self._outcomes(self.middle)), 0.0, is_flagged=False)
        outer = None
        was_flagged = False
        for _ in range(_MOST_TRIALS):
            trial = self._trial(side, distance)
            if trial.is_flagged:
                outer = trial
            elif outer is None and trial.total == inner.total and self._is_at_bound(trial, side):
                break
            else:
                inner = trial
            # Secants creep if the score bends, as it does with rare events. The bracket is then halved.
            following = self._next_distance(side, inner, outer, halves=trial.is_flagged and was_flagged)
            was_flagged = trial.is_flagged
            if following is None:
                break
            distance = following
        if outer is None and not self._is_at_bound(inner, side) and self.is_count:
            raise InputError("The search did not reach a flag.")
        return np.nan if outer is None else outer.total

    def _next_distance(self, side: int, inner: _Trial, outer: _Trial | None, halves: bool) -> float | None:
        aim = self.threshold + _CLOSE_ENOUGH / 2
        if outer is None:
            return inner.distance * float(np.clip(aim / max(inner.score, 1e-9), 1.1, _MOST_GROWTH))
        if self.is_count and abs(outer.total - inner.total) <= 1:
            return None
        rarer = min(outer.total, self.trials - outer.total) if self.has_trials else outer.total
        is_few = self.is_count and rarer < 1 / _CLOSE_ENOUGH**2  # one event then matters
        if outer.score < self.threshold + _CLOSE_ENOUGH and not is_few:
            return None
        share = float(np.clip((aim - inner.score) / max(outer.score - inner.score, 1e-9), 0.1, 0.9))
        share = min(share, 0.5) if halves else share
        if not self.is_count:
            return inner.distance + share * (outer.distance - inner.distance)
        low, high = sorted([inner.total, outer.total])
        total = np.clip(round(inner.total + share * (outer.total - inner.total)), low + 1, high - 1)
        return self._distance_with(total, side, inner, outer)

    def _distance_with(self, total: float, side: int, inner: _Trial, outer: _Trial) -> float:
        """By bisection between two trials, whose totals lie on either side of it."""
        near = inner.distance
        far = outer.distance
        for _ in range(_HALVINGS):
            distance = (near + far) / 2
            found = self._total(self._outcomes(self.middle + side * distance))
            if found == total:
                break
            if (found < total) == (inner.total < total):
                near = distance
            else:
                far = distance
        return distance

    def _trial(self, side: int, distance: float) -> _Trial:
        own = self._outcomes(self.middle + side * distance)
        y = self.whole.data.y.copy()
        y[self.rows] = own
        test = self._test_of_new_fit(y) if self.moves_fit else self._test_with_new_curve(y)
        is_on_side = test.is_higher[self.center] == (side > 0)
        score = -ndtri(max(test.p_values[self.center], 1e-300) / 2) * (1 if is_on_side else -1)
        return _Trial(distance, self._total(own), float(score), is_on_side and test.q_values[self.center] <= self.fdr)

    def _test_of_new_fit(self, y: np.ndarray) -> OutlierTest:
        test, _ = outlier_test(view_of(with_outcomes(self.view, y, 1, is_rough=True)))
        return test

    def _test_with_new_curve(self, y: np.ndarray) -> OutlierTest:
        """At the estimates, where the other centres' curves are as they were."""
        fitted = self.view.estimate.gaussian.integral.curves
        alone = fitted.likelihood.of_centers(np.array([self.center])).with_outcomes(y[self.rows])
        curves = Curves(alone.without_gradients(), fitted.theta, tolerance_factor=ROUGH).on(fitted.breaks)
        [roots] = roots_on(self.test.grid, curves, np.ones(1, bool), shifts=np.zeros(1))

        events = self.view.model.tally.events(y[self.rows]).sum()
        at_bound = is_at_bound(events, self.whole.trials[self.center], self.view.outcome_type)
        return with_other_curve(self.test, self.center, roots, bool(at_bound))

    def _is_at_bound(self, trial: _Trial, side: int) -> bool:
        """Whether a gamma much further out would change nothing."""
        further = self._outcomes(self.middle + side * 10 * trial.distance)
        return self._total(further) == trial.total

    def _outcomes(self, gamma: float) -> np.ndarray:
        """Counts are the rows' means, rounded so as to keep their sum. Others are simulated, always from one seed."""
        if self.is_count:
            means = self._means(self.data.y, gamma)
            counts = np.zeros(len(means))
            for part in (self.is_latest, ~self.is_latest):
                counts[part] = np.diff(np.round(means[part].cumsum()), prepend=0)
            return counts
        simulated = outcomes_at(self.traced, self.data, self.view.values, np.full(len(self.rows), gamma), seed=0)
        return as_observed(self.traced, self.data, simulated, seed=0)

    def _means(self, y: np.ndarray, gamma: float) -> np.ndarray:
        """Averaged over any units' effects."""
        rows = self.whole.rows.of_rows(self.rows, y)
        return rows.masses @ rows.moments(np.full(self.data.n_centers, gamma), "mean")

    def _summed(self, by_row: np.ndarray) -> float:
        return float(self.weights @ by_row[self.is_latest])

    def _total(self, y: np.ndarray) -> float:
        """More events also shorten the time at risk, so for survival it is scaled to the centre's real follow-up."""
        tally = self.view.model.tally
        total = self._summed(tally.events(y))
        if tally.time_at_risk:
            total *= self.usual_total / self._summed(self._means(y, self.middle))
        return total
