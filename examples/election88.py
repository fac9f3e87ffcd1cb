"""Estimate Bush's vote in each state from the polls of 1988, and write a report with a map.

python examples/election88.py [REPORT.html]

The data are real, as prepared by Gelman and Hill; datasets/README.md has their sources.
"""

import sys
import warnings
from pathlib import Path

import pandas as pd

import quadmix as qm

warnings.showwarning = lambda message, *_: print(f"Warning: {message}")

states = qm.datasets.load("election88_states")
polls = qm.datasets.load("election88_polls").merge(states)
census = qm.datasets.load("election88_census").merge(states)

formula = "bush ~ female*black + v_prev + (1|age) + (1|edu) + (1|region) + (1|state)"
fit = qm.fit(formula, polls, family="binomial")
print(fit)
estimates = fit.poststratify(census, by="state", weights="N")

known = states.set_index("state")
result = known["bush_share"]
guesses = {"raw poll means": polls.groupby("state")["bush"].mean(), "quadmix": estimates["mean"]}
errors = 100 * pd.DataFrame(guesses | {"the earlier vote": known["v_prev"]}).sub(result, axis=0).abs()
print("\nMean absolute error against the real result, in points:")
for name, error in errors.items():
    print(f"  {error.mean():4.1f}  {name}, {error.count()} states")
held = (estimates["lower"].le(result) & estimates["upper"].ge(result)).sum()
print(f"The 95% intervals hold the result in {held} of {len(result)} states.")

warnings.filterwarnings("ignore", "The fitted data lack")  # said above, and the report lists it
path = Path(sys.argv[1] if len(sys.argv) > 1 else "election88.html").resolve()
path.parent.mkdir(parents=True, exist_ok=True)
title = "Bush's share by state, from the CBS News/New York Times polls of 1988"
fit.report(path, census=census, by="state", weights="N", shapes=qm.datasets.load("us_states"), title=title)
print(f"\nThe report, with a map, is at {path}")
