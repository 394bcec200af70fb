"""
The method, step by step
========================

How does the paper get from data to flags? It fits a mixture by EM, tests how many components there are, and flags by
the local false discovery rate. We take each step on data simulated from the paper's Model 1, which has two groups.
"""

# %%
# EM's climb
# ----------
# Each E-step shares every centre among the components. Each M-step re-estimates the weights, means and sds from those
# shares. What rises is the log-likelihood plus a penalty that keeps each sd away from 0.
# We start the two means almost together, and draw EM's path over the objective. Each point of that surface is a fit
# with both means held.
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import lgmm_ppl as lgmm

sim = lgmm.simulate("model1", centers=100)
model = sim.formula, sim.data
two = lgmm.fit(*model, start={"mean[1]": -1.4, "mean[2]": -1.0})
low, high = np.linspace(-4.2, -1.3, 6), np.linspace(-1.1, 1.6, 6)
held = [{"mean[1]": a, "mean[2]": b} for b in high for a in low]
surface = [lgmm.fit(*model, fixed=at, starts=1).history[-1] for at in held]

figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
figure.colorbar(
    ax.contourf(low, high, np.reshape(surface, (6, 6)), 15, cmap="Blues")
)
ax.plot(two.path["mean[1]"], two.path["mean[2]"], "o-", color="darkorange", ms=4)
ax.set(xlabel="mean[1]", ylabel="mean[2]", title="Penalized log-likelihood")

# %%
# EM climbs fast and then crawls. The default method therefore runs EM from 50 starts and finishes with Newton steps.
#
# Why the penalty?
# ----------------
# Fit two components where there is only one, and start the second narrow. Without the penalty its sd collapses, and the
# component becomes a spike on a few centres.
plain = lgmm.simulate("model0", centers=40)
start = {"weight[2]": 0.2, "mean[2]": 0, "sd[2]": 0.3}
figure, ax = plt.subplots(figsize=(6, 3.3), layout="constrained")
for label, penalty in {"no penalty": 0, "the default penalty": None}.items():
    path = lgmm.fit(plain.formula, plain.data, start=start, penalty=penalty).path
    ax.semilogy(path[["sd[1]", "sd[2]"]].min(axis=1), label=label)
ax.set(xlabel="Step", ylabel="The smaller sd")
ax.legend()

# %%
# The restricted test
# -------------------
# Is one component enough? The usual likelihood ratio test fails here, because a second component with weight 0 can be
# anywhere. So the test splits the component in a fixed share ``tau``, and maximises over the rest. The two daughters
# are the same if ``lambda_mu`` and ``lambda_sigma`` are 0. The statistic is the best of three shares.
first = lgmm.order_test(lgmm.fit(sim.formula, sim.data, components=1))
print(first)

# %%
# Are two enough? Now either component may split. If two are enough, the statistic is distributed as the larger of two
# correlated chi-square variables, which the library simulates.
# The dotted line is the chi-square with 3 degrees of freedom that a count of the extra parameters would suggest.
second = lgmm.order_test(two)
figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
x = np.linspace(0, 15, 200)
for test, ax in zip((first, second), axes, strict=True):
    ax.plot(x, stats.chi2.pdf(x, 3), ":", color="black", label="chi-square, 3 df")
    lgmm.plots.null_distribution(test, ax)

# %%
# The first statistic lies far beyond its null distribution, and the second within its own. So we keep two components.
# ``lgmm.select_order`` runs this sequence, and adds a bootstrap when a p-value is near the level.
#
# lFDR and the step-up rule
# -------------------------
# Take the lower component as the reference. A centre's *local false discovery rate* (lFDR) is its probability of
# belonging to it, and so the probability that flagging it would be a mistake. Sort the centres by lFDR, and
# flag as many as you can while their average lFDR stays at or under 5%.
lfdr = two.centers["p_1"].sort_values()
by_hand = int((lfdr.cumsum() / np.arange(1, len(lfdr) + 1) <= 0.05).sum())
flagged = lgmm.screen(two, fdr=0.05, null=1)["flagged"]
false = (sim.centers["component"][flagged] == 1).sum()
print(f"Flags by hand: {by_hand}. By the library: {flagged.sum()}. False: {false}.")
print(f"The weakest flag has an lFDR of {lfdr.iloc[by_hand - 1]:.2f}.")

# %%
# The rate is an average, so the last flags of a long list can be weak. This rule also takes the estimates as exact.
# ``lgmm.analyze`` averages lFDR over the posterior instead, which keeps its promise when components overlap.
#
# Exercises
# ---------
# 1. Repeat the two tests on ``lgmm.simulate("model3")``, whose components overlap. How many steps does EM take now?
# 2. Run ``lgmm.order_test(two, bootstrap=99)`` and plot it. How near is the bootstrap's null to the simulated one?
# 3. Draw ``lgmm.plots.profile(lgmm.profile(two, ["sd[1]"]))``. Would Wald's symmetric interval do?
# 4. On "model3", count the false flags of ``lgmm.screen(fit, null=1)`` for ten seeds. Then do the same with
#    ``lgmm.sample_posterior(fit)`` in place of the fit.
