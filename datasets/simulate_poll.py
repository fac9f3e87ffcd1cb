"""Write poll.csv and census.csv beside this script. Every number in them is simulated."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

STATES = """AK AL AR AZ CA CO CT DE FL GA HI IA ID IL IN KS KY LA MA MD ME MI MN MO MS
MT NC ND NE NH NJ NM NV NY OH OK OR PA RI SC SD TN TX UT VA VT WA WI WV WY"""

# For each label: its share of the population, its relative chance of answering, its effect on opinion.
TRAITS = {
    "eth": {
        "Black": (0.12, 0.7, -0.45),
        "Hispanic": (0.16, 0.5, -0.15),
        "Other": (0.08, 0.8, 0.0),
        "White": (0.64, 1.0, 0.2),
    },
    "age": {
        "18-29": (0.21, 0.5, -0.35),
        "30-44": (0.25, 0.8, -0.1),
        "45-59": (0.24, 1.0, 0.15),
        "60+": (0.30, 1.4, 0.3),
    },
    "educ": {
        "No HS": (0.11, 0.4, 0.3),
        "HS": (0.28, 0.7, 0.25),
        "Some college": (0.29, 1.0, 0.05),
        "College": (0.20, 1.6, -0.2),
        "Postgrad": (0.12, 2.0, -0.45),
    },
    "male": {0: (0.51, 1.0, -0.1), 1: (0.49, 0.9, 0.1)},
}


def simulate(respondents: int = 3000, seed: int = 2018) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A poll that over-represents old, white and educated people, and the census it was drawn from."""
    rng = np.random.default_rng(seed)
    states = STATES.split()
    census = pd.MultiIndex.from_product([states, *TRAITS.values()], names=["state", *TRAITS]).to_frame(False)
    state = pd.Index(states).get_indexer(census["state"])

    repvote = rng.normal(0.5, 0.1, len(states)).round(3)
    people = rng.lognormal(15, 0.8, len(states))[state]
    opinion = (2.5 * (repvote - 0.5) + rng.normal(0, 0.2, len(states)))[state]
    answering = np.ones(len(census))
    for name, labels in TRAITS.items():
        share, chance, effect = np.array(list(labels.values())).T
        label = pd.Index(labels).get_indexer(census[name])
        people *= rng.dirichlet(60 * share, len(states))[state, label]
        answering *= chance[label]
        opinion += effect[label]
    census["repvote"] = repvote[state]
    census["n"] = people.round().astype(int)

    chance = answering * census["n"].to_numpy()
    cell = rng.choice(len(census), respondents, p=chance / chance.sum())
    poll = census.drop(columns="n").iloc[cell].reset_index(drop=True)
    poll["score"] = (50 + 10 * opinion[cell] + rng.normal(0, 12, respondents)).round(1)
    poll["support"] = rng.binomial(1, expit(opinion[cell]))
    return poll, census


if __name__ == "__main__":
    for name, frame in zip(("poll", "census"), simulate(), strict=True):
        frame.to_csv(Path(__file__).with_name(f"{name}.csv"), index=False, lineterminator="\n")
