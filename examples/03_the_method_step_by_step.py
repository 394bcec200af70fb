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
# ``method="paper"`` runs this plain EM and nothing else. We start the two means almost together, and draw its path over
# the objective. The surface is a spline through fits in which both means are held.
import matplotlib.pyplot as plt
import numpy as np
from scipy import interpolate, stats

import lgmm_ppl as lgmm

sim = lgmm.simulate("model1", centers=100)
model = sim.formula, sim.data
start = {"mean[1]": -1.4, "mean[2]": -1.0}
em = lgmm.fit(*model, start=start, method="paper")
print(f"EM's path has {len(em.path)} points.")

low = np.linspace(-3.8, -1.3, 7)
high = np.linspace(-1.1, 1.2, 7)
held = [{"mean[1]": a, "mean[2]": b} for a in low for b in high]
objective = [lgmm.fit(*model, fixed=at, starts=5).history[-1] for at in held]
spline = interpolate.RectBivariateSpline(low, high, np.reshape(objective, (7, 7)))
x = np.linspace(low[0], low[-1], 100)
y = np.linspace(high[0], high[-1], 100)

figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
figure.colorbar(ax.contourf(x, y, spline(x, y).T, 15, cmap="Blues"))
ax.plot(em.path["mean[1]"], em.path["mean[2]"], "o-", color="darkorange", ms=4)
ax.set(xlabel="mean[1]", ylabel="mean[2]", title="Penalized log-likelihood")

# %%
# EM climbs fast and then crawls. So the default method runs an accelerated EM from 50 starts, and finishes with Newton
# steps. It reaches the same maximum.
two = lgmm.fit(*model)
print(f"Plain EM: {em.loglik:.2f}. The default: {two.loglik:.2f}.")

# %%
# Why the penalty?
# ----------------
# Fit two components where there is only one, and start the second narrow. Without the penalty its sd collapses to
# nearly 0. The component's weight stays large, so the fit claims that over half the centres are exactly alike. The
# likelihood has no regular maximum there, and the test below would lose its null distribution.
plain = lgmm.simulate("model0", centers=40)
narrow = {"weight[2]": 0.2, "mean[2]": 0, "sd[2]": 0.3}
figure, ax = plt.subplots(figsize=(6, 3.3), layout="constrained")
for label, penalty in {"no penalty": 0, "the default penalty": None}.items():
    fit = lgmm.fit(plain.formula, plain.data, start=narrow, penalty=penalty)
    ax.semilogy(fit.path[["sd[1]", "sd[2]"]].min(axis=1), label=label)
    weight, sd = fit.mixture.sort_values("sd").iloc[0][["weight", "sd"]]
    print(f"With {label}: an sd of {sd:.3f}, and a weight of {weight:.2f}.")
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
# If one component is enough, that statistic is a chi-square with 2 degrees of freedom, one for each lambda. It is not
# 3, as a count of the extra parameters would suggest, because ``tau`` is not estimated.
#
# Are two enough? Now either component may split. Each split gives such a chi-square, and the statistic is the larger.
# So its null lies to the right of the dotted curve, by an amount that depends on how far the two splits are correlated.
# No count of parameters gives that, and the library simulates it.
second = lgmm.order_test(two)
figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
x = np.linspace(0, 15, 200)
for test, ax in zip((first, second), axes, strict=True):
    ax.plot(x, stats.chi2.pdf(x, 2), ":", color="black", label="chi-square, 2 df")
    lgmm.plots.null_distribution(test, ax)
critical = np.quantile(second.null_statistics, 0.95)
print(
    f"The 5% point is {critical:.1f}. For one split it is {stats.chi2.isf(0.05, 2):.1f}."
)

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
# 1. Run plain EM from the same start on ``lgmm.simulate("model3", centers=100)``, whose components overlap. How long is
#    its path now? Then repeat the two tests.
# 2. Run ``lgmm.order_test(two, bootstrap=99)`` and plot it. How near is the bootstrap's null to the simulated one?
# 3. Draw ``lgmm.plots.profile(lgmm.profile(two, ["sd[1]"]))``. Would Wald's symmetric interval do?
# 4. On "model3", count the false flags of ``lgmm.screen(fit, null=1)`` for ten seeds. Then do the same with
#    ``lgmm.sample_posterior(fit)`` in place of the fit.
