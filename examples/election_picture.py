"""Draw the README's map: python examples/election_picture.py docs/images/election88.png"""

import sys

import quadmix as qm

states = qm.datasets.load("election88_states")
polls = qm.datasets.load("election88_polls").merge(states)
census = qm.datasets.load("election88_census").merge(states)

formula = "bush ~ female*black + v_prev + (1|age) + (1|edu) + (1|region) + (1|state)"
estimates = qm.fit(formula, polls, family="binomial").poststratify(census, by="state", weights="N")
qm.plot.map(estimates, qm.datasets.load("us_states")).figure.savefig(sys.argv[1], dpi=85)
