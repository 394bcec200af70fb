"""Who has changed, and who stands apart now, in a panel of 100 centres and 6 periods.

Counts are Poisson, with 30 to 300 expected in each period, or 3 to 30 if small. On the log scale, centres have an sd of
0.2, with a unit_sd of 0.05, a drift_sd of 0.087 and a persistence of 0.9. Three centres' rates may be multiplied.
"""

from typing import Any

import numpy as np
import pandas as pd

import lgmm_ppl as lgmm
from inference.runner import Study, all_averages, higher_scores

FORMULA = "y ~ offset(log(expected)) + (1 | center)"
PERIODS, PLANTED = 6, 3
SPREAD = {"unit_sd": 0.05, "drift_sd": 0.087, "persistence": 0.9}
FACTORS = {  # of the planted centres' rates, by period
    "doubled": np.array([1, 1, 1, 1, 1, 2]),
    "slow": 2 ** np.linspace(0, 1, PERIODS),
    "apart": np.full(PERIODS, 3),
}


def simulated(case: str, count: int, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    options: dict[str, Any] = {
        "means": [0],
        "sds": [0.2],
        "centers": count,
        "sizes": 1,
        "beta": [],
        "parameters": SPREAD,
    }
    table = pd.DataFrame(
        lgmm.simulate("model0", periods=PERIODS, family="poisson", seed=seed, **options).units
    ).reset_index()
    factors = FACTORS.get(case.removeprefix("small-"), np.ones(PERIODS))
    table["planted"] = (table["center"] <= PLANTED) & (factors[-1] > 1)
    table["expected"] = rng.uniform(30, 300, count)[table["center"] - 1] / (10 if "small" in case else 1)
    means = table["expected"] * np.exp(table["level"])
    return table.assign(y=rng.poisson(means * np.where(table["planted"], np.resize(factors, len(table)), 1)))


def _intervals(fit: lgmm.Fit, seed: int) -> tuple[np.ndarray, np.ndarray, float]:
    draws = lgmm.sample_posterior(fit, chains=2, draws=500, predictive=0, seed=seed).idata.posterior
    lower, upper = np.quantile(draws["gamma"], [0.025, 0.975], axis=(0, 1))
    return lower, upper, draws.attrs["log_weight_sd"]


def replicate(case: str, seed: int, quick: bool) -> dict[str, Any]:
    data = simulated(case, 20 if quick else 100, seed)
    latest = data[data["period"] == PERIODS].set_index("center")
    fit, planted = lgmm.fit(FORMULA, data, 1, family="poisson", period="period"), latest["planted"].to_numpy()
    if case.endswith("coverage"):
        alone = lgmm.fit(FORMULA, latest.reset_index(), 1, family="poisson")
        (lower, upper, error), (low, high, _) = (_intervals(each, seed) for each in (fit, alone))
        return {
            "covered": latest["level"].between(lower, upper).mean(),
            "alone_covered": latest["level"].between(low, high).mean(),
            "width_ratio": np.median((upper - lower) / (high - low)),
            "log_weight_sd": error,
        }
    changes = lgmm.changes(fit)
    return {
        **higher_scores("change", changes, planted & (case != "apart")),
        **higher_scores("outlier", lgmm.outliers(fit), planted),
        "inside_forecast": changes["observed"].between(changes["lower"], changes["upper"])[~planted].mean(),
        "converged": fit.converged,
    }


CASES = {"none": 400, "doubled": 200, "slow": 100, "apart": 100, "small-none": 200, "small-doubled": 100}
STUDY = Study("periods", CASES | {"coverage": 60, "small-coverage": 60}, replicate, all_averages)

if __name__ == "__main__":
    STUDY.main()
