"""Realised false discovery rate and share found at a nominal 5%, with the true number of components.

Flags come from the lFDR at the true parameters, the plug-in lFDR, the lFDR averaged over the default posterior, and the
margin rule (odds 1.25 times the typical centre's).
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import lgmm_ppl as lgmm
from inference.runner import QUICK_CENTERS, Study, averages

RATIO = 1.25
QUICK_SAMPLER: dict[str, Any] = {"chains": 2, "warmup": 150, "draws": 300}
NULLS = {"model1": [1], "model3": [1], "rare": None, "near": None}  # None: the heaviest


def _score(rule: str, flagged: pd.Series, right: pd.Series, findable: pd.Series) -> dict[str, float]:
    return {
        f"{rule}_fdr": (flagged & ~right).sum() / max(flagged.sum(), 1),
        f"{rule}_found": (flagged & right).sum() / findable.sum() if findable.any() else np.nan,
    }


def _flags_by_truth(sim: Any, null: list[int]) -> pd.Series:
    """The step-up rule at the true parameters, by brute force: a yardstick that owes nothing to the library's fit."""
    gammas, rows = np.linspace(-10, 6, 321), sim.data
    linear = (rows[sim.coefficients.index] @ sim.coefficients).to_numpy()[:, None] + gammas
    by_row = rows[["y"]].to_numpy() * linear - np.log1p(np.exp(linear))
    likelihoods = special.softmax(pd.DataFrame(by_row).groupby(rows["center"]).sum().to_numpy(), axis=1)
    weights, means, sds = sim.mixture.to_numpy().T
    joint = pd.DataFrame(likelihoods @ (weights * stats.norm.pdf(gammas[:, None], means, sds)), sim.centers.index)
    lfdr = joint[[c - 1 for c in null]].sum(axis=1) / joint.sum(axis=1)
    return (lfdr.sort_values().expanding().mean() <= 0.05).reindex(lfdr.index)


def replicate(case: str, seed: int, quick: bool) -> dict[str, Any]:
    sim = lgmm.simulate(case, centers=QUICK_CENTERS if quick else None, seed=seed)
    null, truth = NULLS[case], sim.centers
    fit = lgmm.fit(sim.formula, sim.data, len(sim.mixture), seed=seed)
    draws = lgmm.sample_posterior(fit, predictive=0, seed=seed, **(QUICK_SAMPLER if quick else {}))

    weights, means, sds = sim.mixture.to_numpy().T
    deviation = truth["gamma"] - optimize.brentq(lambda x: weights @ stats.norm.cdf(x, means, sds) - 0.5, -10, 10)
    beyond, margin = deviation.abs() > np.log(RATIO), lgmm.exceedance(draws, ratio=RATIO)
    same_side = (margin["direction"] == "higher") == (deviation > 0)
    lower, upper = np.quantile(draws.idata.posterior["gamma"], [0.025, 0.975], axis=(0, 1))
    measured = {
        **_score("margin", margin["flagged"], beyond & same_side, beyond),
        "covered_gamma": truth["gamma"].between(lower, upper).mean(),
        "covered_rank": truth["gamma"].rank().between(*lgmm.ranks(draws)[["lower", "upper"]].to_numpy().T).mean(),
        "sampled_again": draws.idata.posterior.attrs["target_accept"] > 0.9
        or draws.idata.posterior.attrs["thinning"] > 1,
        "warned": draws.divergences > 0 or draws.parameters["r_hat"].max() > 1.01,
        "divergent": draws.divergences > 0,
        "unmixed": draws.parameters["r_hat"].max() > 1.01,
    }
    if fit.components > 1:
        true_null = null or [sim.mixture["weight"].idxmax()]
        non_null = ~truth["component"].isin(true_null)
        measured |= {"non_null": non_null.sum(), **_score("known", _flags_by_truth(sim, true_null), non_null, non_null)}
        for rule, source in (("plugin", fit), ("posterior", draws)):
            measured |= _score(rule, lgmm.screen(source, null=null)["flagged"], non_null, non_null)
    return measured


def summarize(records: pd.DataFrame) -> pd.DataFrame:
    """`found` weighs every data set alike, and `pooled` every non-null centre."""
    table = averages(records.drop(columns=["case", "replicate", "done"]))
    for rule in ("known", "plugin", "posterior") if "non_null" in records else ():
        found, weights = records[f"{rule}_found"].fillna(0), records["non_null"] / records["non_null"].mean()
        share = (found * weights).mean()
        table.loc[f"{rule}_pooled"] = share, ((found - share) * weights).sem(), len(records)
    return table


STUDY = Study("discoveries", dict.fromkeys(NULLS, 80), replicate, summarize)

if __name__ == "__main__":
    STUDY.main()
