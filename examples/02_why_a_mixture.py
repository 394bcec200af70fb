"""
Why a mixture?
==============

The usual model draws every centre's effect from one bell curve. What goes wrong if a few centres belong to another?
The data here are simulated, because the answer needs the true effects.
"""

# %%
# In the scenario "rare", about 2% of 282 centres have far fewer events than the rest. We fit the usual model, which has
# one Gaussian *component*, and a mixture of two.
import matplotlib.pyplot as plt
import pandas as pd

import lgmm_ppl as lgmm

sim = lgmm.simulate("rare")
gaussian = lgmm.fit(sim.formula, sim.data, components=1)
mixture = lgmm.fit(sim.formula, sim.data, components=2)
tables = {"truth": sim.mixture, "one": gaussian.mixture, "two": mixture.mixture}
print(pd.concat(tables)[["weight", "mean", "sd"]].round(3))

# %%
# One Gaussian has to cover the outlying centres, so its sd is larger than that of the ordinary ones. The mixture gives
# them a component of their own. Each tick below is a centre's predicted effect, which the library calls *gamma*.
figure, axes = plt.subplots(
    1, 2, figsize=(9, 3.6), layout="constrained", sharex=True
)
lgmm.plots.mixture(gaussian, axes[0]).set_title("One Gaussian")
lgmm.plots.mixture(mixture, axes[1]).set_title("Two components")

# %%
# Shrinkage
# ---------
# A centre's own result is noisy, so its prediction is *shrunk* towards what centres are usually like. The smaller
# the centre, the further it moves.
lgmm.plots.shrinkage(gaussian)

# %%
# One Gaussian gets this wrong twice.
# It pulls the outlying centres towards the middle, which hides them, and its inflated sd shrinks the
# ordinary centres too little, which exaggerates their differences.
lgmm.plots.shrinkage(mixture)

# %%
# Points below the dashed line on the left are outlying centres that one Gaussian had pulled in. The main cloud is
# flatter than the line, so the mixture shrinks those centres more. Since we know the truth, we can score both.
truth = sim.centers["gamma"]
kind = sim.centers["component"].map({1: "outlying", 2: "ordinary"})
scores = {}
for name, fit in {"one Gaussian": gaussian, "mixture": mixture}.items():
    squares = (fit.centers["gamma"] - truth) ** 2
    covered = truth.between(fit.centers["lower"], fit.centers["upper"])
    scores["root mean squared error", name] = squares.groupby(kind).mean() ** 0.5
    scores["95% intervals cover", name] = covered.groupby(kind).mean()
print(pd.DataFrame(scores).T.sort_index().round(2))

# %%
# The gain is in the outlying centres, of which this data set has three. The ordinary ones are predicted about as well.
#
# A mixture needs enough outlying centres to estimate their component. With only one or two, use ``lgmm.outliers``,
# which :doc:`asks a different question </flags>`.
