"""Markov chains on the scales alone: the fallback where importance weights stay uneven."""

from collections.abc import Iterator

import numpy as np

from quadmix.arrays import Floats
from quadmix.integration.sampling.proposal import Proposal
from quadmix.integration.target import Target, bounds, budget

_CHAINS = 256  # each half is one batch for the target, and gives the other half many differences to move by


def run_chains(
    target: Target, points: Floats, weights: Floats, proposal: Proposal, rng: np.random.Generator
) -> Iterator[Floats]:
    """Differential-evolution Metropolis, started from importance `points` (N, d) with their `weights` (N,).

    Half of the chains move at a time, by x′ = x + γ (a − b) for two members of the other half, which follows
    whatever shape the density has. Every fourth move is an independence step from `proposal`, to cross
    valleys.

    Yields (states, chains, d) each time the run has doubled, until it has taken four times the target's
    `budget`. A record holds every fourth state, less the first third as warm-up.
    """
    size, half = points.shape[1], _CHAINS // 2
    # The weights are uneven, or chains would not be needed. Tempering them spreads the starts out.
    start = weights**0.3 + 1e-300
    state = points[rng.choice(len(points), _CHAINS, replace=False, p=start / start.sum())]
    height = target.evaluate(state).log_density
    # The first record comes later in more dimensions, as a random walk mixes in a time proportional to d.
    record, check = [], 96 + 12 * size
    steps = max(4 * budget(target) // _CHAINS, check)
    for step in range(1, steps + 1):
        for moving, resting in ((slice(half), state[half:]), (slice(half, None), state[:half])):
            if step % 4:
                first = rng.integers(half, size=half)
                second = (first + rng.integers(1, half, size=half)) % half
                # 1.7 / √d is the usual γ = 2.38 / √(2 d), the best for a Gaussian. The random factor of 0.22
                # to 1.35 leans to shorter steps, which suit a curved or narrow region.
                length = 1.7 / np.sqrt(size) * np.exp(rng.uniform(-1.5, 0.3, (half, 1)))
                trial, log_hastings = (
                    state[moving] + length * (resting[first] - resting[second]),
                    np.zeros(half),
                )
            else:
                trial = proposal.transform(rng.random((half, size + 1)))
                log_hastings = proposal.log_density(state[moving]) - proposal.log_density(trial)
            inside = trial.clip(*bounds(target))
            tried = np.where((inside == trial).all(axis=1), target.evaluate(inside).log_density, -np.inf)
            accepted = np.log(rng.random(half)) < tried - height[moving] + log_hastings
            state[moving][accepted], height[moving][accepted] = trial[accepted], tried[accepted]
        if step % 4 == 0:
            record.append(state.copy())
        if step in (check, steps):
            check *= 2
            yield np.array(record[len(record) // 3 :])
