"""How often Wald's and profile intervals cover the mixture's parameters, in the paper's Model 1."""

from typing import Any

import numpy as np

import lgmm_ppl as lgmm
from inference.runner import Study, all_averages

NAMES = ["weight[1]", "mean[1]", "mean[2]", "sd[1]", "sd[2]"]


def replicate(case: str, seed: int, quick: bool) -> dict[str, Any]:
    sim = lgmm.simulate("model1", centers=30 if quick else int(case), seed=seed)
    fit = lgmm.fit(sim.formula, sim.data, 2)
    truth = np.delete(sim.mixture[["weight", "mean", "sd"]].to_numpy().T.ravel(), 1)
    found = lgmm.profile(fit, NAMES).intervals
    wald = abs(found["estimate"] - truth) <= 1.96 * np.sqrt(np.diag(fit.covariance.loc[NAMES, NAMES]))
    profile = (found["lower"] <= truth) & (truth <= found["upper"])
    return {**wald.add_prefix("Wald "), **profile.add_prefix("profile ")}


STUDY = Study("profiles", {"50": 200, "282": 200}, replicate, all_averages)

if __name__ == "__main__":
    STUDY.main()
