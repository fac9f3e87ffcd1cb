"""Draw the pictures of docs/plots.md: python examples/plot_pictures.py docs/images"""

import sys
from pathlib import Path

import quadmix as qm

states = qm.datasets.load("election88_states")
polls = qm.datasets.load("election88_polls").dropna(subset="bush").merge(states)
census = qm.datasets.load("election88_census").merge(states)
poll = polls[polls["survey"] == "9158"]
fit = qm.fit("bush ~ female + black + v_prev + (1|state)", poll, family="binomial")

richer = qm.fit("bush ~ female + black + v_prev + (1|age) + (1|edu) + (1|state)", poll, family="binomial")

west = fit.poststratify(census[census["region"] == 4], by="state", weights="N")
raw, truth = poll.groupby("state")["bush"].mean(), states.set_index("state")["bush_share"]
pictures = {
    "areas": qm.plot.poststratified(west, raw=raw, truth=truth),
    "check": qm.plot.predictive_check(fit, ["edu", "female:black"], data=poll),
    "scales": qm.plot.scales(richer)[0],
}
for name, ax in pictures.items():
    ax.figure.savefig(Path(sys.argv[1]) / f"plot_{name}.png", dpi=80)
