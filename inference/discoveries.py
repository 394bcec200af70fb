"""Realised false discovery rate and share found at a nominal 5%, with the true number of components.

Flags come from the plug-in lFDR, the posterior-averaged lFDR, and the margin rule (odds 1.25 times the typical
centre's). The posterior has 2 chains of 300 draws here, not the default 4 of 1,000.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, stats

import lgmm_ppl as lgmm
from inference.runner import QUICK_CENTERS, Study, averages

RATIO = 1.25
NULLS = {"model1": [1], "model3": [1], "rare": None, "near": None, "model0": None}  # None: the heaviest


def _score(rule: str, flagged: pd.Series, right: pd.Series, findable: pd.Series) -> dict[str, float]:
    return {
        f"{rule}_fdr": (flagged & ~right).sum() / max(flagged.sum(), 1),
        f"{rule}_found": (flagged & right).sum() / findable.sum() if findable.any() else np.nan,
    }


def replicate(case: str, seed: int, quick: bool) -> dict[str, Any]:
    sim = lgmm.simulate(case, centers=QUICK_CENTERS if quick else None, seed=seed)
    null, truth = NULLS[case], sim.centers
    fit = lgmm.fit(sim.formula, sim.data, len(sim.mixture), seed=seed)
    draws = lgmm.sample_posterior(fit, chains=2, warmup=150, draws=300, predictive=0, seed=seed)

    weights, means, sds = sim.mixture.to_numpy().T
    deviation = truth["gamma"] - optimize.brentq(lambda x: weights @ stats.norm.cdf(x, means, sds) - 0.5, -10, 10)
    beyond, margin = deviation.abs() > np.log(RATIO), lgmm.exceedance(draws, ratio=RATIO)
    same_side = (margin["direction"] == "higher") == (deviation > 0)
    lower, upper = np.quantile(draws.idata.posterior["gamma"], [0.025, 0.975], axis=(0, 1))
    measured = {
        **_score("margin", margin["flagged"], beyond & same_side, beyond),
        "covered_gamma": truth["gamma"].between(lower, upper).mean(),
        "divergent": draws.divergences > 0,
    }
    if fit.components > 1:
        non_null = ~truth["component"].isin(null or [sim.mixture["weight"].idxmax()])
        for rule, source in (("plugin", fit), ("posterior", draws)):
            measured |= _score(rule, lgmm.screen(source, null=null)["flagged"], non_null, non_null)
    return measured


def summarize(records: pd.DataFrame) -> pd.DataFrame:
    return averages(records.drop(columns=["case", "replicate", "done"]))


STUDY = Study("discoveries", dict.fromkeys(NULLS, 200), replicate, summarize)

if __name__ == "__main__":
    STUDY.main()
