"""Why a Gaussian centre effect hides outliers: it pulls them towards the middle. Simulated data."""

import matplotlib.pyplot as plt
import pandas as pd

import lgmm_ppl as lgmm

sim = lgmm.simulate("rare")  # 2% of the centres have far fewer events
gaussian = lgmm.fit(sim.formula, sim.data, components=1)
mixture = lgmm.fit(sim.formula, sim.data, components=2)

gammas = pd.DataFrame(
    {"truth": sim.centers["gamma"], "gaussian": gaussian.centers["gamma"], "mixture": mixture.centers["gamma"]}
)
print("The outlying centres:", gammas[sim.centers["component"] == 1].round(2), sep="\n")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
lgmm.plots.mixture(mixture, left)
lgmm.plots.shrinkage(mixture, right)
figure.savefig("gaussian_hides_outliers.png")
