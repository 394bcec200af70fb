"""The outlier test's false discovery rate and share found, beside the conventional rules on the same data.

Usual centres have gamma ~ Normal(-1, 0.25^2). A planted group lies some sds away. A flag is false unless it names a
planted centre in the right direction. It is `ordinary` if its centre lies in the middle 95% of the usual centres' law.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

import lgmm_ppl as lgmm
from inference.runner import QUICK_CENTERS, Study, all_averages, flag_scores

RATES = (0.01, 0.05, 0.1)
CONVENTIONAL = ("funnel", "overdispersed", "srtr")


class Case(NamedTuple):
    centers: int
    groups: tuple[tuple[int, float, float], ...] = ()  # (count, shift, spread), the last two in usual sds
    design: str = "totals"
    usual: Any = stats.norm()


SKEWED, HEAVY = stats.gamma(4, -2, 0.5), stats.t(4, 0, 0.5**0.5)  # both with sd 1; the skewness is 1
BOTH = ((2, 5, 1), (2, -5, 1))
CASES = {
    **{f"none-{count}": Case(count) for count in (12, 50, 282)},
    "one-12": Case(12, ((1, 5, 0),)),
    "one-50": Case(50, ((1, 5, 0),)),
    "both-50": Case(50, BOTH),
    "one-282": Case(282, ((1, 6, 0),)),
    "both-282": Case(282, ((4, 5, 1), (4, -5, 1))),
    "rare-282": Case(282, ((6, -6.4, 1),)),
    "near-282": Case(282, ((28, 3.2, 1),)),
    **{
        f"{design}-{name}": Case(50, groups, design)
        for design in ("covariates", "centre-level", "tiny", "gaussian", "negative-binomial", "tiny-gamma")
        for name, groups in (("none", ()), ("both", BOTH))
    },
    "skewed-50": Case(50, usual=SKEWED),
    "skewed-282": Case(282, usual=SKEWED),
    "heavy-282": Case(282, usual=HEAVY),
}


def simulated(design: str, z: np.ndarray, rng: np.random.Generator) -> tuple[str, pd.DataFrame, str]:
    """A formula, its data and its family. Centres have about 150 patients, or 10 if tiny."""
    count, gamma = len(z), -1 + (0.5 if "tiny" in design else 0.25) * z
    sizes = (rng.poisson(55, count) + rng.exponential(95, count)).astype(int)
    if design == "totals":
        table = pd.DataFrame({"y": rng.binomial(sizes, special.expit(gamma)), "n": sizes, "center": range(count)})
        return "cbind(y, n - y) ~ (1 | center)", table, "binomial"
    center = np.repeat(np.arange(count), 1 + rng.poisson(9, count) if "tiny" in design else sizes)
    between, within = (1.0, 0.05) if design == "centre-level" else (0.5, 1.0)
    X = rng.normal(0, between, (count, 2))[center] + rng.normal(0, within, (len(center), 2))
    eta = X @ [0.5, -0.3] + gamma[center]
    if design == "gaussian":
        y, family = rng.normal(eta, 2), "gaussian"
    elif design == "negative-binomial":
        y, family = rng.negative_binomial(2, 2 / (2 + np.exp(eta))).astype(float), "negative_binomial"
    elif design == "tiny-gamma":
        y, family = rng.gamma(1 / 4, 4 * np.exp(eta)), "gamma"
    else:
        y, family = rng.binomial(1, special.expit(eta)).astype(float), "bernoulli"
    return "y ~ x1 + x2 + (1 | center)", pd.DataFrame({"y": y, "x1": X[:, 0], "x2": X[:, 1], "center": center}), family


def replicate(name: str, seed: int, quick: bool) -> dict[str, Any]:
    case, rng = CASES[name], np.random.default_rng(seed)
    z = case.usual.rvs(min(case.centers, QUICK_CENTERS) if quick else case.centers, rng)
    planted = [(shift, spread) for count, shift, spread in case.groups for _ in range(count)]
    shifts, spreads = np.transpose(planted + [(0, 1)] * (len(z) - len(planted)))
    z, is_planted = shifts + spreads * z, shifts != 0
    formula, data, family = simulated(case.design, z, rng)
    fit = lgmm.fit(formula, data, 1, family=family)
    table, places = lgmm.outliers(fit, max(RATES)), lgmm.ranks(fit)
    right, true_rank = is_planted & ((table["direction"] == "higher") == (shifts > 0)), stats.rankdata(z)
    flagged, is_ordinary = table["q_value"] <= 0.05, np.abs(case.usual.cdf(z) - 0.5) < 0.475
    measured = {
        "flags": flagged.sum(),
        "ordinary": (flagged & is_ordinary).sum() / max(flagged.sum(), 1),
        "covered_rank": ((places["lower"] <= true_rank) & (true_rank <= places["upper"])).mean(),
    }
    for rate in RATES:
        measured |= flag_scores(f"at_{rate:.0%}", table["q_value"] <= rate, right, is_planted)
    if name == "heavy-282":
        allowed_for = lgmm.outliers(lgmm.fit(formula, data, 1, family=family, component_df=4))
        measured["with_heavy_tails_fdr"] = allowed_for["flagged"].any()
    if family not in ("gaussian", "gamma"):
        rules = lgmm.conventional_rules(fit)
        right = is_planted & ((rules["observed"] > rules["expected"]) == (shifts > 0))
        for rule in CONVENTIONAL:
            measured |= flag_scores(rule, rules[f"{rule}_flagged"], right, is_planted)
    return measured


REPLICATES = {name: 1000 if case.centers <= 50 else 400 for name, case in CASES.items()}
STUDY = Study("outliers", REPLICATES, replicate, all_averages)

if __name__ == "__main__":
    STUDY.main()
