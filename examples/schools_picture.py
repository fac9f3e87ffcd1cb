"""Draw the manual's picture: python examples/schools_picture.py docs/images/schools.png"""

import sys

import matplotlib.pyplot as plt

import quadmix as qm

sample, population = qm.datasets.load("schools_sample"), qm.datasets.load("schools_population")
fit = qm.fit("api00 ~ meals + ell + stype + (1|county)", sample)
truth = population.groupby("county")["api00"].mean().sort_values()
estimates = fit.poststratify(population, by="county", weights="n").loc[truth.index]
raw = sample.groupby("county")["api00"].mean().reindex(truth.index)

figure, ax = plt.subplots(figsize=(9, 3.4), layout="constrained")
rank = range(1, len(truth) + 1)
ax.vlines(rank, estimates["lower"], estimates["upper"], color="C0", alpha=0.45, linewidth=2)
ax.plot(rank, estimates["mean"], "o", color="C0", markersize=4, label="quadmix, with 95% interval")
ax.plot(rank, raw, "x", color="C1", markersize=5, label="Raw sample mean")
ax.plot(rank, truth, color="black", linewidth=1, label="Truth, from all 6,194 schools")
ax.set(xlabel="California's 57 counties, in order of their true mean", ylabel="Mean school score")
ax.spines[["top", "right"]].set_visible(False)
ax.legend(frameon=False, loc="upper left")
figure.savefig(sys.argv[1], dpi=110)
