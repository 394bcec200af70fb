"""`power`: what each rule would have found on the user's own table, and how often it would have been wrong."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from lgmm_ppl.errors import check_between, check_count, check_seed, warn
from lgmm_ppl.fitting.result import Fit
from lgmm_ppl.fitting.simulation import Simulator
from lgmm_ppl.fitting.view import view_of
from lgmm_ppl.report import power as words
from lgmm_ppl.screening.error_rates import OVER_TIME, ErrorRates, Study, error_rates, planted_effects
from lgmm_ppl.support.display import Displayed, Section
from lgmm_ppl.support.executors import Executor, check_executor
from lgmm_ppl.support.limits import MAX_REPLICATES
from lgmm_ppl.support.public import public

REPLICATES = 200
# For an analysis, whose user has stated no number. A unit of work is about a microsecond of one core, and the weights
# follow timings. Work is a count and never a clock, so that results repeat.
_FEWEST_REPLICATES = 50
_MOST_WORK = 5e8
_PER_FIT = 100_000
_PER_CENTER = 400
_PER_ROW = 5
_PER_INTEGRAL = 300


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Power(ErrorRates, Displayed):
    """Power and error rates, as `lgmm.power` returns them. Each rate has its Monte Carlo error, after `_se`.

    Attributes
    ----------
    rules : pandas.DataFrame
        By ratio or difference, and by rule. `found` is the chance that the planted centre is flagged, on its own side.
        `any_flag` is the chance that anybody is, and `fdr` the mean share of flags whose own claim is false. The ratio
        1, or the difference 0, is the run with nothing planted.
    by_size : pandas.DataFrame
        `found` again, for the smallest, middle and largest third of the centres by their cases.
    coverage, coverage_se : float
        The share of the fit's plug-in 95% intervals for gamma that hold the truth, with nothing planted.
    replicates, failed : int
        How many gave these rates, and how many others could not be fitted.
    notes : tuple of str
    """

    def _sections(self) -> list[Section]:
        answers = [words.answer(self, value, words.word_of(self)) for value in words.planted_values(self)]
        errors = [words.frequent_flags_sentence(self), words.false_alarm_sentence(self), words.coverage_sentence(self)]
        lines = [*answers, " ".join(filter(None, errors))]
        by_size = self.by_size["found"].unstack("size", sort=False)
        return [
            Section("\n".join(lines), self.rules.round(3)),
            Section("Found, by the planted centre's size:", by_size.round(2)),
            Section(words.basis(self)),
        ]


@public
def power(
    fit: Fit,
    ratio: float | Sequence[float] | None = None,
    *,
    difference: float | Sequence[float] | None = None,
    replicates: int = REPLICATES,
    fdr: float = 0.05,
    seed: int = 0,
    executor: Executor | None = None,
) -> Power:
    """What would this analysis have found? Run every rule on tables simulated from the fit, with a centre planted.

    In each replicate one centre, chosen at random, is given the effect. For `lgmm.changes` it moves by that much in the
    latest period, and for `lgmm.trends` in even steps. Each table is fitted again, and no posterior is sampled, so
    grades, the margin rule and lFDR are in their plug-in form. The margin is half the smallest effect on gamma's scale.

    Parameters
    ----------
    fit : Fit
    ratio : float or list of float, optional
        The planted centre's odds, rate or hazard over the typical centre's. The default is 2.
    difference : float or list of float, optional
        Its gamma less the typical one, in place of a ratio. The identity and probit links need this.
    replicates : int
    fdr : float
        The false discovery rate that the rules aim at.
    seed, executor
        As in `lgmm.bootstrap`.

    Returns
    -------
    Power

    Examples
    --------
    >>> sim = lgmm.simulate("model0", centers=40)
    >>> result = lgmm.power(lgmm.fit(sim.formula, sim.data, 1), ratio=3, replicates=10)
    >>> result.rules.loc[3].index.tolist()
    ['outlier', 'grade', 'margin', 'funnel', 'overdispersed', 'srtr']
    """
    view = view_of(fit, takes_draws=False)
    labels, effects = planted_effects(ratio, difference, view.description["link"])
    check_count("replicates", replicates, 2, MAX_REPLICATES)
    check_between("fdr", fdr)
    check_seed(seed)
    check_executor(executor)
    margin = min(map(abs, effects)) / 2
    study = Study(simulator=Simulator.of(view), effects=effects, margin=margin, fdr=fdr, seed=seed)
    result = power_of(study, labels, replicates, executor)
    warn(result.notes)
    return result


def power_of(study: Study, labels: pd.Index, replicates: int, executor: Executor | None) -> Power:
    return Power(**vars(error_rates(study, labels, replicates, executor)))


def affordable_replicates(study: Study) -> int:
    """The default, or fewer where a fit is slow."""
    view = study.simulator.view
    likelihood = view.estimate.likelihood
    per_fit = _PER_FIT + _PER_CENTER * likelihood.n_centers + _PER_ROW * likelihood.n_rows
    per_fit += _PER_INTEGRAL * likelihood.costs.integrals
    tables = 2 + sum(rule in OVER_TIME for rule in study.rules)
    affordable = int(_MOST_WORK / (tables * view.components * per_fit))
    return min(max(affordable, _FEWEST_REPLICATES), REPLICATES)
