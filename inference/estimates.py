"""The paper's Tables 1 to 3: estimates and prediction error. Also the coverage of 95% intervals."""

from typing import Any

import numpy as np
import pandas as pd

import lgmm_ppl as lgmm
from inference.runner import QUICK_CENTERS, Study, averages


def replicate(case: str, seed: int, quick: bool) -> dict[str, Any]:
    sim = lgmm.simulate(case, centers=QUICK_CENTERS if quick else None, seed=seed)
    fit, gaussian = (lgmm.fit(sim.formula, sim.data, count, seed=seed) for count in (len(sim.mixture), 1))
    truth, beta = sim.centers["gamma"], fit.coefficients
    return {
        **{f"{name}_{c}": fit.mixture.loc[c, name] for name in sim.mixture for c in sim.mixture.index},
        **{f"beta_{j + 1}": value for j, value in enumerate(beta["estimate"])},
        "error_mixture": ((fit.centers["gamma"] - truth) ** 2).mean(),
        "error_gaussian": ((gaussian.centers["gamma"] - truth) ** 2).mean(),
        "covered_beta": sim.coefficients.between(beta["lower"], beta["upper"]).mean(),
        "covered_gamma": truth.between(fit.centers["lower"], fit.centers["upper"]).mean(),
        "converged": fit.converged,
    }


def summarize(records: pd.DataFrame) -> pd.DataFrame:
    measured = records.drop(columns=["case", "replicate", "done"]).astype(float)
    return averages(measured).assign(sd=measured.std(), median=np.median(measured, axis=0))


STUDY = Study("estimates", {"model1": 200, "model2": 200}, replicate, summarize)

if __name__ == "__main__":
    STUDY.main()
