"""Swapping a prior and a link. Simulated data."""

import jax.numpy as jnp
import numpyro.distributions as dist
import pandas as pd

import lgmm_ppl as lgmm

sim = lgmm.simulate("model1", centers=100)
alternatives = {
    "logit": {},
    "probit": {"link": "probit"},
    "cauchit": {"link": lambda eta: 0.5 + jnp.arctan(eta) / jnp.pi},  # any function from eta to the mean
    "tight prior": {"priors": {"beta": dist.Normal(0, 0.1)}},  # for one standard deviation of each covariate
}
fits = {name: lgmm.fit(sim.formula, sim.data, components=2, **options) for name, options in alternatives.items()}

print(pd.DataFrame({name: {"loglik": fit.loglik, **fit.coefficients["estimate"]} for name, fit in fits.items()}).T)
