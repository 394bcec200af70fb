"""ArviZ diagnostics for the mixture, gamma and lFDR. Simulated data."""

import arviz as az

import lgmm_ppl as lgmm

sim = lgmm.simulate("model1", centers=100)
draws = {count: lgmm.sample_posterior(lgmm.fit(sim.formula, sim.data, count), null=1) for count in (1, 2)}

print(az.summary(draws[2].idata, var_names=["weights", "means", "sds"]))
print(draws[2].summary().loc["lfdr"].nlargest(5, "sd"))  # the centres whose lFDR depends most on the parameters
print(draws[2].predictive_check())

# The log-likelihood is by centre, so this asks which order predicts a new centre better.
print(az.compare({f"{count} components": sample.idata for count, sample in draws.items()}))
