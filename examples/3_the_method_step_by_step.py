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
import matplotlib.pyplot as plt
import numpy as np

import lgmm_ppl as lgmm

sim = lgmm.simulate("model1", centers=100)
plain = lgmm.fit(sim.formula, sim.data, components=2, method="paper")
two = lgmm.fit(sim.formula, sim.data, components=2)

figure, ax = plt.subplots(figsize=(7, 3.5), layout="constrained")
ax.plot(plain.history, ".-", label="the paper's EM")
ax.axhline(two.history[-1], color="black", ls="--", label="the maximum")
ax.set(xlabel="Step", ylabel="Penalized log-likelihood")
ax.legend()

# %%
# EM climbs fast and then crawls. The default method therefore runs EM from 50 starts and finishes with Newton steps.
#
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
second = lgmm.order_test(two)
figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
lgmm.plots.null_distribution(first, axes[0])
lgmm.plots.null_distribution(second, axes[1])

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
# 3. Simulate "model0", which has one component, and fit two components with ``penalty=0``. What happens to the sds?
# 4. On "model3", count the false flags of ``lgmm.screen(fit, null=1)`` for ten seeds. Then do the same with
#    ``lgmm.sample_posterior(fit)`` in place of the fit.
