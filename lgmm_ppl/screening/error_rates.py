"""How often each rule finds a planted centre, and how often it is wrong, in tables simulated from a fit."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from lgmm_ppl.errors import InputError, check_between
from lgmm_ppl.fitting.fit import with_outcomes
from lgmm_ppl.fitting.names import is_of_mixture
from lgmm_ppl.fitting.simulation import SET, Replicate, Simulator
from lgmm_ppl.fitting.view import Null, View, view_of
from lgmm_ppl.model.data import LAG
from lgmm_ppl.posterior.lfdr import null_components
from lgmm_ppl.screening import outliers
from lgmm_ppl.screening.conventional import Conventions, conventional_table, has_conventional_rules
from lgmm_ppl.screening.margin import check_has_ratios, exceedance_with_notes
from lgmm_ppl.screening.measures.grades import grades
from lgmm_ppl.screening.screen import screen_with_notes
from lgmm_ppl.screening.within import changes, trends
from lgmm_ppl.support.executors import Executor
from lgmm_ppl.support.replicates import all_replicates, failure_notes

Planted = float | Sequence[float] | None
CONVENTIONAL = ("funnel", "overdispersed", "srtr")
OVER_TIME = ("change", "trend")
_AMONG_THEIR_LIKE = ("outlier", "lfdr")  # which compare a centre with those that have the same centre terms
_SLOPE_DIGITS = 9  # the rest are rounding
THIRDS = ("smallest", "middle", "largest")


@dataclass(frozen=True, eq=False, kw_only=True)
class Study:
    """What is planted, and which rules look for it."""

    simulator: Simulator
    effects: tuple[float, ...]  # on gamma's scale, each in tables of its own
    margin: float | None  # on gamma's scale. None leaves out the margin rule
    fdr: float
    seed: int
    null: Null = None  # of lFDR

    @property
    def rules(self) -> list[str]:
        """Those that apply to the fit."""
        view = self.simulator.view
        compared = view.is_compared.sum()
        has_free_mixture = not any(map(is_of_mixture, view.description["fixed"] or ()))
        applies = {
            "outlier": has_free_mixture and compared >= outliers.FEWEST_CENTERS,
            "grade": True,
            "margin": self.margin is not None,
            "lfdr": view.components > 1,
            "change": view.coding.period is not None and compared >= changes.FEWEST_CENTERS,
            "trend": len(view.coding.periods) >= trends.FEWEST_PERIODS,
        }
        applies |= dict.fromkeys(CONVENTIONAL, has_conventional_rules(view))
        return [rule for rule, does in applies.items() if does]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ErrorRates:
    """The fields of a `Power`, which documents the public ones."""

    rules: pd.DataFrame
    by_size: pd.DataFrame
    coverage: float
    coverage_se: float
    replicates: int
    failed: int
    notes: tuple[str, ...]
    study: Study
    thirds: pd.Series  # by centre that is compared: which third it is in


class _Score(NamedTuple):
    """Of one rule on one table."""

    found: float  # 1 if the planted centre was flagged on its own side, and NaN if none was planted
    any_flag: float
    fdr: float  # the share of the flags that are false, which is 0 without flags


class _Scored(NamedTuple):
    """Of one replicate."""

    center: int  # the one that was planted
    scores: dict[tuple[float, str], _Score]  # by effect and rule
    coverage: float  # the share of the centres whose interval holds the true gamma, with nothing planted


def error_rates(study: Study, labels: pd.Index, replicates: int, executor: Executor | None) -> ErrorRates:
    """`labels` stand for the run with nothing planted, and then for each effect."""
    outcomes = all_replicates(functools.partial(_replicate, study), replicates, executor, "Power")
    scored = [outcome.value for outcome in outcomes if outcome.value is not None]
    thirds = _thirds(study.simulator.view)
    centers = study.simulator.view.centers.index
    label_of = dict(zip((0.0, *study.effects), labels, strict=True))
    records = pd.DataFrame(
        [
            (label_of[effect], rule, thirds[centers[each.center]], *score)
            for each in scored
            for (effect, rule), score in each.scores.items()
        ],
        columns=[labels.name, "rule", "size", *_Score._fields],
    )
    by_rule = _product({labels.name: labels, "rule": study.rules})
    by_size = _product({labels.name: labels[1:], "rule": study.rules, "size": THIRDS})
    coverage = pd.Series([each.coverage for each in scored])
    return ErrorRates(
        rules=_means(records, by_rule, _Score._fields),
        by_size=_means(records, by_size, ["found"]),
        coverage=float(coverage.mean()),
        coverage_se=float(coverage.sem()),
        replicates=len(scored),
        failed=replicates - len(scored),
        notes=tuple(failure_notes(outcomes, "and the rates are of the others")),
        study=study,
        thirds=thirds,
    )


def _product(levels: Mapping[str, Sequence[object]]) -> pd.MultiIndex:
    """In the order given. With `from_product`, pandas would warn at each look-up that it is not sorted."""
    sizes = [len(level) for level in levels.values()]
    codes = np.indices(sizes).reshape(len(sizes), -1)
    return pd.MultiIndex(levels=list(levels.values()), codes=codes, names=list(levels))


def _means(records: pd.DataFrame, index: pd.MultiIndex, columns: Sequence[str]) -> pd.DataFrame:
    """Over the replicates, each with its Monte Carlo error."""
    groups = records.groupby(list(index.names))
    table = {}
    for column in columns:
        table[column] = groups[column].mean()
        table[f"{column}_se"] = groups[column].sem()
    return pd.DataFrame(table).reindex(index)


def _thirds(view: View) -> pd.Series:
    """By their cases or, with known errors, by their precision. Centres of one size share a third."""
    totals = view.totals
    sizes = totals.summed(totals.data["known_se"] ** -2) if view.design.known_se else totals.cases
    ranks = pd.Series(sizes, view.centers.index)[view.is_compared].rank() - 1
    return (3 * ranks // len(ranks)).map(dict(enumerate(THIRDS)))


def _replicate(study: Study, number: int) -> _Scored:
    """Its tables share their random numbers, and differ only in what is planted."""
    simulator = study.simulator
    rng = np.random.default_rng([study.seed, number, 1])
    center = int(rng.choice(np.flatnonzero(simulator.view.is_compared)))
    nobody = np.zeros(len(simulator.view.centers))

    # Centres wander in any table, so what is true of their drifts is read from their lasting levels.
    wandering = _lasting_slopes(study, number) if "trend" in study.rules else nobody

    truth = simulator.draw(study.seed, number)
    refit = _refit(study, truth)
    scores = _scores(study, refit, truth, study.rules, nobody, wandering)
    gamma = simulator.typical + truth.effect
    is_covered = (refit.centers["lower"] <= gamma) & (gamma <= refit.centers["upper"])

    for effect in study.effects:
        planted = nobody.copy()
        planted[center] = effect
        for start, rules in _rules_by_start(study, center).items():
            truth = simulator.with_effect(center, start + effect).draw(study.seed, number)
            scores |= _scores(study, _refit(study, truth), truth, rules, planted, wandering)
        for rule in (rule for rule in OVER_TIME if rule in study.rules):
            truth = simulator.draw(study.seed, number, _moves(simulator.view, planted, rule))
            scores |= _scores(study, _refit(study, truth), truth, [rule], planted, wandering)
    return _Scored(center, scores, float(is_covered[refit.is_compared].mean()))


def _rules_by_start(study: Study, center: int) -> dict[float, list[str]]:
    """The rules on levels, by the effect that each takes as usual for this centre. Without centre terms it is 0."""
    [parts] = study.simulator.view.center_parts
    by_start: dict[float, list[str]] = {}
    for rule in study.rules:
        if rule not in OVER_TIME:
            start = float(parts[center] - parts.mean()) if rule in _AMONG_THEIR_LIKE else 0.0
            by_start.setdefault(start, []).append(rule)
    return by_start


def _lasting_slopes(study: Study, number: int) -> np.ndarray:
    """Of each centre's true level w against time t, less the median slope. Time runs from -1 to 0.

    slope_i = sum_t (t - mean t) (w_it - mean w_i) / sum_t (t - mean t)^2
    """
    simulator = study.simulator
    data = simulator.view.estimate.likelihood.data
    without_passing = dataclasses.replace(simulator, values=simulator.values | {"unit_sd": np.zeros(())})
    rows = pd.DataFrame({"center": data.center, "time": -data[LAG] / data[LAG].max()})
    rows["level"] = without_passing.draw(study.seed, number).levels
    periods = rows.drop_duplicates(["center", "time"])
    centred = periods[["time", "level"]] - periods.groupby("center").transform("mean")
    sums = centred.mul(centred["time"], axis=0).groupby(periods["center"]).sum()
    slopes = sums["level"] / sums["time"]
    return (slopes - slopes.median()).fillna(0).round(_SLOPE_DIGITS).to_numpy()


def _moves(view: View, planted: np.ndarray, rule: str) -> np.ndarray:
    """By row: the whole effect in the latest period alone, or reached in even steps from the first."""
    data = view.estimate.likelihood.data
    lag = data[LAG]
    share = lag == 0 if rule == "change" else 1 - lag / lag.max()
    return share * planted[data.center]


def _refit(study: Study, truth: Replicate) -> View:
    view = study.simulator.view
    fit = with_outcomes(view, truth.y, view.components, is_rough=True)
    if not fit.converged:
        raise InputError("The fit did not converge.")
    return view_of(fit)


def _scores(
    study: Study, refit: View, truth: Replicate, rules: Sequence[str], planted: np.ndarray, wandering: np.ndarray
) -> dict[tuple[float, str], _Score]:
    """`planted` is each centre's planted effect, which is 0 for all but one at most."""
    effect = float(planted.sum())
    scores = {}
    for rule, flags in _flags(study, refit, rules).items():
        is_flagged = flags != 0
        is_false = is_flagged & (flags != _true_sides(study, rule, refit, truth, planted, wandering))
        found = float(flags @ np.sign(planted) > 0) if effect else np.nan
        false_share = is_false.sum() / max(is_flagged.sum(), 1)
        scores[effect, rule] = _Score(found=found, any_flag=float(is_flagged.any()), fdr=false_share)
    return scores


def _flags(study: Study, view: View, rules: Sequence[str]) -> dict[str, np.ndarray]:
    """By rule and centre: 1 if gamma is flagged as high, -1 if as low, and otherwise 0."""
    fdr = study.fdr
    words: dict[str, np.ndarray | pd.Series] = {}
    if "outlier" in rules:
        test, _ = outliers.outlier_test(view)
        words["outlier"] = outliers.outlier_table(test, view, fdr, None)["direction"]
    if "grade" in rules:
        _, lower, upper = view.effects
        words["grade"] = grades(view, lower, upper, None)
    if "margin" in rules:
        table, _ = exceedance_with_notes(view, None, study.margin, fdr, None)
        words["margin"] = table["direction"]
    if "lfdr" in rules:
        table, _ = screen_with_notes(view, fdr, study.null, None)
        words["lfdr"] = table["direction"]
    if "change" in rules:
        table, _ = changes.changes_with_notes(view, fdr, None, has_intervals=False)
        words["change"] = table["direction"]
    if "trend" in rules:
        words["trend"] = trends.trend_table(view, fdr, None)["direction"]
    if set(CONVENTIONAL) & set(rules):
        table = conventional_table(view, Conventions())
        sides = np.where(table["observed"] > table["expected"], "higher", "lower")
        words |= {rule: np.where(table[f"{rule}_flagged"], sides, "") for rule in ("funnel", "overdispersed")}
        words["srtr"] = np.where(table["srtr_flagged"], "higher", "")
    rise = -1 if view.model.mean_falls else 1  # the words are of the outcome
    return {rule: np.select([each == "higher", each == "lower"], [rise, -rise]) for rule, each in words.items()}


def _true_sides(
    study: Study, rule: str, refit: View, truth: Replicate, planted: np.ndarray, wandering: np.ndarray
) -> np.ndarray:
    """By centre: the flag whose claim would be true, or 0 if either would be false."""
    sides = np.sign(truth.effect)
    if rule == "trend":  # its lasting level has moved that way
        return np.sign(wandering + planted)
    if rule == "change":  # it has moved by more than the usual drift
        return np.sign(planted)
    if rule == "margin":  # it is beyond the margin
        return sides * (np.abs(truth.effect) > (study.margin or 0))
    if rule == "lfdr" and study.null is not None:  # it is outside the reference
        return _outside(truth, null_components(refit, study.null), planted)
    if rule == "lfdr":  # the default reference is the true component with most of the refit's reference
        in_reference = refit.centers[f"p_{refit.mixture['weight'].idxmax()}"]
        shares = np.bincount(truth.component, in_reference)
        shares[SET] = 0
        return _outside(truth, [int(shares.argmax())], planted)
    if rule in ("outlier", "overdispersed"):  # it does not belong with the usual centres
        return _outside(truth, null_components(study.simulator.view, None), planted)
    return sides  # it is on that side of the typical centre


def _outside(truth: Replicate, reference: list[int], planted: np.ndarray) -> np.ndarray:
    """By centre: the side of those components on which its own lies. A planted centre is in none."""
    sides = np.sign(truth.component - np.mean(reference)) * ~np.isin(truth.component, reference)
    return np.where(truth.component == SET, np.sign(planted), sides)


def planted_effects(ratio: Planted, difference: Planted, link: object) -> tuple[pd.Index, tuple[float, ...]]:
    """The labels of the runs, from the one with nothing planted, and the others' effects on gamma's scale."""
    if ratio is not None and difference is not None:
        raise InputError("Give the planted effect as either a ratio or a difference.")
    is_ratio = difference is None
    if is_ratio:
        check_has_ratios(link, "the planted effect")
    name, stated, nothing = (
        ("ratio", 2.0 if ratio is None else ratio, 1.0) if is_ratio else ("difference", difference, 0.0)
    )
    values = np.ravel(np.asarray(stated, object)).tolist()
    for value in values:
        check_between(name, value, 0 if is_ratio else -np.inf, np.inf)
    planted = list(dict.fromkeys(float(value) for value in values if value != nothing))
    if not planted:
        raise InputError(f"{name} must hold a value other than {nothing:g}, which is the run with nothing planted.")
    effects = np.log(planted) if is_ratio else np.array(planted)
    return pd.Index([nothing, *planted], name=name), tuple(effects.tolist())
