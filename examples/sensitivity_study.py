"""Which flags survive other reasonable models? The table of order tests stands beside them. Simulated data."""

import numpyro.distributions as dist

import lgmm_ppl as lgmm

sim = lgmm.simulate("rare")
study = lgmm.sensitivity(
    sim.formula,
    sim.data,
    {
        "default": {},
        "plug-in lFDR": {"posterior": False},
        "stronger penalty": {"penalty": 1.0},
        "prior on beta": {"priors": {"beta": dist.Normal(0, 0.5)}},
    },
)
print(study)
lgmm.plots.sensitivity_grid(study).figure.savefig("sensitivity_study.png")
