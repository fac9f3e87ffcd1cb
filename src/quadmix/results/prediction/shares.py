"""Poststratified shares under a link: weighted means of the cells' expected outcomes.

A share is not linear in the coefficients, so it is summarised over draws. But it moves closely with the
expected outcome at the area's mean design row, its guide, whose posterior the mixture gives exactly. What the
draws get wrong about the guide is taken out of the share, which removes most of the Monte Carlo error.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy import sparse

from quadmix.arrays import Floats, Ints, Matrix
from quadmix.families.links import Link
from quadmix.posterior.interface import Combinations, Posterior
from quadmix.results.estimates import expected_moments, warn_of_heavy_tails
from quadmix.results.prediction.census import Census
from quadmix.results.prediction.simulation import Block, Simulation
from quadmix.threads import in_parallel, worth_threads

_AREA_DRAWS = 1 << 22  # numbers held at once
_MOST_FROM_ONE_DRAW = 0.1  # of a variance. Past this, the sd would differ by 5% without that draw.
_TINY = np.finfo(float).tiny


def share_estimates(census: Census, probabilities: Floats, *, with_cov: bool) -> tuple[Floats, Floats | None]:
    """(areas, 5) estimates, and if wanted their covariance."""
    record = census.cells.record
    simulation, mean_rows = Simulation.balanced(record), census.mean_rows
    values, scaled = np.empty((len(census.index), 5)), []
    for areas, draws in share_draws(simulation, census):
        guide = mean_rows.take(areas)
        linear = simulation.matrix(guide, census.cells.new_levels)
        values[areas] = _guided(
            record.posterior, record.family.link_function, guide, linear, draws, probabilities
        )
        if with_cov:
            draws -= draws.mean(axis=1, keepdims=True)
            scaled.append(draws * (values[areas, 1] / np.sqrt((draws**2).sum(axis=1) + _TINY))[:, None])
    if not with_cov:
        return values, None
    root = np.vstack(scaled)
    return values, root @ root.T


def share_draws(simulation: Simulation, census: Census) -> Iterator[tuple[slice, Floats]]:
    """One run of areas after another, with (areas, draws) of their shares."""
    link = simulation.record.family.link_function
    rough = simulation.seed is None and np.isfinite(link.bounds[1])
    inverse_link = link.rough_inverse if rough else link.inverse
    positions, inverse = census.cells.distinct()
    shape = (len(census.index), len(positions))
    shares = sparse.csr_array((census.shares, (census.areas, inverse)), shape=shape)
    shares.eliminate_zeros()
    step = max(_AREA_DRAWS // simulation.count, 1)
    for start in range(0, len(census.index), step):
        run = shares[start : start + step].tocsc()
        # In the order of their first area, neighbouring cells add to few areas.
        used = np.flatnonzero(np.diff(run.indptr))
        used = used[np.argsort(run.indices[run.indptr[used]], kind="stable")]
        run, out = run[:, used], np.zeros((run.shape[0], simulation.count))
        add = partial(_summed, run, {}, inverse_link)
        tasks = simulation.tasks(census.cells.take(positions[used]), rough)
        for draws, sums in in_parallel(add, tasks, worth_threads(5.0 * len(used) * simulation.count)):
            out[:, draws] += sums
        yield slice(start, start + len(out)), np.clip(out, *link.bounds, out=out)


def _summed(
    shares: Matrix,
    known: dict[tuple[int, int], tuple[Ints, Matrix]],
    inverse_link: Callable[[Floats], Floats],
    blocks: Iterator[Block],
) -> tuple[slice, Floats]:
    """Which draws the blocks are, and (areas, draws) `shares` (areas, cells) times the expected outcomes.

    `known` keeps the areas and shares of each run of cells for the next batch of draws.
    """
    sums, draws = np.zeros((shares.shape[0], 0)), slice(0)
    for block in blocks:
        outcomes = inverse_link(block.values)
        if (key := (block.rows.start, block.rows.stop)) not in known:
            part = shares[:, block.rows]
            areas: Ints = np.unique(part.indices).astype(np.intp)
            known[key] = areas, part[areas].astype(outcomes.dtype)
        if not sums.size:
            sums, draws = np.zeros((len(sums), outcomes.shape[1])), block.draws
        areas, matrix = known[key]
        sums[areas] += matrix @ outcomes
    return draws, sums


def _guided(
    posterior: Posterior,
    link: Link,
    guide: Combinations,
    linear: Floats,
    draws: Floats,
    probabilities: Floats,
) -> Floats:
    """(areas, 5), from draws of the shares and of their guides' predictors: a control variate."""
    exact_mean, exact_sd = expected_moments(posterior, link, guide)
    guides = link.inverse(linear)
    mean, variance = draws.mean(axis=1), draws.var(axis=1)
    drawn_mean, drawn_variance = guides.mean(axis=1), guides.var(axis=1)
    covariance = ((draws - mean[:, None]) * (guides - drawn_mean[:, None])).mean(axis=1)
    slope = covariance / (drawn_variance + _TINY)
    unexplained = np.maximum(variance - slope * covariance, 0)

    if np.isinf(link.bounds[1]):
        residuals = draws - mean[:, None] - slope[:, None] * (guides - drawn_mean[:, None])
        warn_of_heavy_tails(
            (residuals**2).max(axis=1) > _MOST_FROM_ONE_DRAW * draws.shape[1] * variance + _TINY
        )

    # Two variables agree on a tail event less often the more of one's sd the other leaves unexplained.
    trust = 1 - np.sqrt(unexplained / (variance + _TINY))[:, None]
    exact_cuts = posterior.quantiles(guide, probabilities)
    drawn_levels = np.column_stack([(linear < cut[:, None]).mean(axis=1) for cut in exact_cuts.T])
    levels = probabilities + trust * (drawn_levels - probabilities)
    ranks = np.clip(np.sort(levels) * draws.shape[1] - 0.5, 0, draws.shape[1] - 1)
    ordered = np.sort(draws, axis=1)
    below, above = (np.take_along_axis(ordered, r.astype(np.intp), 1) for r in (ranks, np.ceil(ranks)))
    return np.column_stack(
        [
            np.clip(mean + slope * (exact_mean - drawn_mean), *link.bounds),
            np.sqrt(unexplained + (slope * exact_sd) ** 2),
            below + (above - below) * (ranks % 1),
        ]
    )
