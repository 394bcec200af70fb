"""Surgeons within hospitals: intervals, flags and the homogeneity test, with the unit effect left out and included.

There are 60 hospitals of 1 to 15 surgeons, each with 150 to 600 patients. On the log-odds scale, hospitals have an sd
of 0.2 and surgeons one of 0.35. A flag is false unless it names a planted hospital or surgeon.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import lgmm_ppl as lgmm
from inference.runner import Study, all_averages, higher_scores
from inference.size import ALPHA

FORMULAS = {"left_out": "cbind(y, n - y) ~ (1 | center)", "included": "cbind(y, n - y) ~ (1 | center/unit)"}
SD, UNIT_SD, SHIFT = 0.2, 0.35, 5  # planted ones lie SHIFT sds higher
PLANTED = {"planted": (2, 4)}  # hospitals, and surgeons of other hospitals


def simulated(count: int, hospitals: int, surgeons: int, rng: np.random.Generator) -> pd.DataFrame:
    center = np.repeat(np.arange(count), rng.integers(1, 16, count))
    others = np.flatnonzero((center >= hospitals) & (np.bincount(center)[center] > 1))
    is_planted = np.isin(np.arange(len(center)), rng.choice(others, surgeons, replace=False))
    gamma = -1 + SD * np.where(np.arange(count) < hospitals, SHIFT, rng.standard_normal(count))[center]
    effect = UNIT_SD * np.where(is_planted, SHIFT, rng.standard_normal(len(center)))
    table = pd.DataFrame({"center": center, "n": rng.integers(150, 601, len(center)), "gamma": gamma, "effect": effect})
    table = table.assign(y=rng.binomial(table["n"], special.expit(gamma + effect)), planted=is_planted)
    return table.reset_index(names="unit")


def replicate(case: str, seed: int, quick: bool) -> dict[str, Any]:
    hospitals, surgeons = PLANTED.get(case, (0, 0))
    data = simulated(12 if quick else 60, hospitals, surgeons, np.random.default_rng(seed))
    measured: dict[str, Any] = {}
    for name, formula in FORMULAS.items():
        fit = lgmm.fit(formula, data, 1)
        if case == "coverage":
            draws = lgmm.sample_posterior(fit, chains=2, draws=500, predictive=0, seed=seed).idata.posterior
            lower, upper = np.quantile(draws["gamma"], [0.025, 0.975], axis=(0, 1))
            truth = data.groupby("center")["gamma"].first()
            measured |= {f"{name}_covered": truth.between(lower, upper).mean()}
            measured |= {f"{name}_log_weight_sd": draws.attrs["log_weight_sd"]}
        elif case == "homogeneity":
            measured[f"{name}_rejected"] = lgmm.order_test(fit, seed=seed).p_value <= ALPHA
        else:
            measured |= higher_scores(name, lgmm.outliers(fit), fit.centers.index < hospitals)
    if case in ("none", "planted"):
        measured |= higher_scores("unit", lgmm.outliers(fit, level="unit"), data["planted"].to_numpy())
    if case == "none":
        measured["unit_covered"] = data["effect"].between(*fit.units[["lower", "upper"]].to_numpy().T).mean()
    return measured


STUDY = Study("units", {"none": 400, "planted": 200, "homogeneity": 400, "coverage": 100}, replicate, all_averages)

if __name__ == "__main__":
    STUDY.main()
