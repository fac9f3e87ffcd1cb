"""Markov chains on the scales alone: the fallback where importance weights stay uneven."""

from collections.abc import Iterator

import numpy as np

from quadmix.arrays import Floats
from quadmix.integration.sampling.proposal import Proposal
from quadmix.integration.target import REACH, Target

_CHAINS = 256


def run_chains(
    target: Target, points: Floats, weights: Floats, proposal: Proposal, rng: np.random.Generator
) -> Iterator[Floats]:
    """Ever longer records (states, chains, d) of the later two thirds of a run, until the budget is spent.

    Half of the chains move at a time, by differences between members of the other half, which follows
    whatever shape the density has. Every fourth move is a fresh draw from the proposal, to cross valleys.
    """
    size, half = points.shape[1], _CHAINS // 2
    start = weights**0.3 + 1e-300
    state = points[rng.choice(len(points), _CHAINS, replace=False, p=start / start.sum())]
    height = target.evaluate(state).log_density
    record, check = [], 96 + 12 * size
    steps = max(4 * target.budget // _CHAINS, check)
    for step in range(1, steps + 1):
        for moving, resting in ((slice(half), state[half:]), (slice(half, None), state[:half])):
            if step % 4:
                first = rng.integers(half, size=half)
                second = (first + rng.integers(1, half, size=half)) % half
                length = 1.7 / np.sqrt(size) * np.exp(rng.uniform(-1.5, 0.3, (half, 1)))
                trial, bias = state[moving] + length * (resting[first] - resting[second]), np.zeros(half)
            else:
                trial = proposal.transform(rng.random((half, size + 1)))
                bias = proposal.log_density(state[moving]) - proposal.log_density(trial)
            inside = trial.clip(target.start - REACH, target.start + REACH)
            tried = np.where((inside == trial).all(axis=1), target.evaluate(inside).log_density, -np.inf)
            accepted = np.log(rng.random(half)) < tried - height[moving] + bias
            state[moving][accepted], height[moving][accepted] = trial[accepted], tried[accepted]
        if step % 4 == 0:
            record.append(state.copy())
        if step in (check, steps):
            check *= 2
            yield np.array(record[len(record) // 3 :])
