"""The mean outcome of each area's actual people, some of whom were observed."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from quadmix.arrays import Floats, Ints, totals
from quadmix.families.family import NonConjugate
from quadmix.posterior.interface import Combinations
from quadmix.progress import batches, report
from quadmix.results.estimates import covariance_root, estimates, estimates_of_draws, known_estimates
from quadmix.results.prediction.draw_tables import dispersion_draws
from quadmix.results.prediction.shares import share_estimates
from quadmix.results.prediction.simulation import Block, Simulation
from quadmix.results.small_areas.finite_population import FinitePopulation
from quadmix.threads import in_parallel, worth_threads

_AREA_DRAWS = 1 << 21  # numbers held at once
_LARGEST_COUNT = 1e15  # more people have no noise to speak of, and would overflow a generator
_FAINT = 1.002  # noise that widens an sd by less moves the quantiles by less than the error of the draws


def finite_estimates(
    population: FinitePopulation, probabilities: Floats, *, with_cov: bool
) -> tuple[Floats, Floats | None]:
    """(areas, 5) estimates, or (areas · K, 5); and if wanted their covariance."""
    record = population.census.cells.record
    if not record.family.link_function.is_identity:
        return _linked_estimates(population, probabilities, with_cov)
    combinations = _linear(population)
    assert combinations.noise is not None
    unknown = np.flatnonzero(np.atleast_2d(combinations.noise.T).any(axis=0))
    values = known_estimates(population.known)
    values[unknown] = estimates(record.posterior, combinations.take(unknown), probabilities)
    if not with_cov:
        return values, None
    covariance = np.zeros((len(values), len(values)))
    if len(unknown):
        covariance[np.ix_(unknown, unknown)] = record.posterior.covariance(combinations.take(unknown))
    return values, covariance


def finite_draws(simulation: Simulation, population: FinitePopulation) -> Floats:
    """The mean outcome of each area's actual people: (areas, draws), or (areas, K, draws)."""
    if not simulation.record.family.link_function.is_identity:
        return np.concatenate([means for means, _ in _linked_draws(simulation, population)])
    combinations = _linear(population)
    assert combinations.noise is not None
    expected = simulation.matrix(combinations, population.census.cells.new_levels)
    sigma = dispersion_draws(simulation)
    return simulation.record.family.draw(expected, combinations.noise, sigma, simulation.noise())


def _linear(population: FinitePopulation) -> Combinations:
    """Under the identity link an area's mean is linear in the coefficients, plus normal noise."""
    census, rows = population.census, population.left_rows
    sizes = census.cells.record.family.sizes(census.cells.rows)
    total = census.population
    by_sigma = [totals(census.areas, population.left * own) / total / total for own in np.atleast_2d(sizes.T)]
    noise = np.column_stack(by_sigma) if sizes.ndim > 1 else by_sigma[0]
    return replace(rows, offset=population.known + (0 if rows.offset is None else rows.offset), noise=noise)


def _linked_estimates(
    population: FinitePopulation, probabilities: Floats, with_cov: bool
) -> tuple[Floats, Floats | None]:
    """The others' expected outcome is an ordinary poststratification. Draws add its noise, and quantiles."""
    census, known = population.census, population.known.ravel()
    left = totals(census.areas, population.left)
    shares = np.divide(
        population.left, left[census.areas], out=census.shares.copy(), where=left[census.areas] > 0
    )
    others = replace(census, shares=shares, mean_rows=census.cells.sums(census.areas, len(left), shares))
    expected = share_estimates(others, probabilities, with_cov=False)[0]
    fraction = np.repeat(left / census.population, len(known) // len(left))

    simulation, parts, noises, draws = Simulation.balanced(census.cells.record), [], [], []
    for means, noise in _linked_draws(simulation, population):
        means = means.reshape(-1, simulation.count)
        parts.append(estimates_of_draws(means, probabilities))
        noises.append((noise**2).mean(axis=-1).ravel())
        if with_cov:
            draws.append(means)
    values = np.vstack(parts)
    expected *= fraction[:, None]
    values[:, 0] = known + expected[:, 0]
    values[:, 1] = np.sqrt(expected[:, 1] ** 2 + np.concatenate(noises))
    faint = values[:, 1] <= _FAINT * expected[:, 1]
    values[faint, 2:] = (known[:, None] + expected[:, 2:])[faint]
    if not with_cov:
        return values, None
    root = covariance_root(np.vstack(draws), values[:, 1])
    return values, root @ root.T


def _linked_draws(simulation: Simulation, population: FinitePopulation) -> Iterator[tuple[Floats, Floats]]:
    """For one run of areas after another, draws of their means, and the part of those that is noise."""
    census, family, known = population.census, simulation.record.family.non_conjugate, population.known
    assert family is not None
    positions, inverse = census.cells.distinct(census.areas.astype(float))
    counts = totals(inverse, population.left)
    order = np.flatnonzero(counts)
    order = order[np.argsort(census.areas[positions[order]], kind="stable")]
    positions, counts, areas = positions[order], counts[order], census.areas[positions[order]]
    each = simulation.count * math.prod(known.shape[1:])
    left, done = totals(census.areas, population.left) / census.population, 0
    for run in batches(len(known), _AREA_DRAWS / each):
        own = slice(*np.searchsorted(areas, [run.start, run.stop]))
        sums = np.zeros((2, *known[run].shape, simulation.count))
        add = partial(
            _summed, family, counts[own], areas[own] - run.start, [simulation.seed or 0, 4, run.start]
        )
        tasks = simulation.tasks(census.cells.take(positions[own]))
        for found in in_parallel(add, tasks, worth_threads(50.0 * len(counts[own]) * each)):
            for block_areas, draws, values, size in found:
                sums[..., draws][:, block_areas] += values
                done += size
            report("outcomes", done, len(counts) * each)
        by_area = (-1, *(1,) * known.ndim)
        expected, noise = sums / census.population[run].reshape(by_area)
        # Only the scaled noise of fractional counts can pass the bounds.
        most = np.where(left[run] > 0, family.link_function.bounds[1], 0.0) * left[run]
        yield known[run, ..., None] + (expected + noise).clip(0, most.reshape(by_area)), noise


def _summed(
    family: NonConjugate, counts: Floats, areas: Ints, entropy: list[int], blocks: Iterator[Block]
) -> list[tuple[Ints, slice, Floats, int]]:
    """For each block: its areas, its draws, (2, areas, ..., draws) expected totals and noise, and its size.

    The noise of a fractional count is that of the next whole one, scaled to the right variance.
    """
    found = []
    for block in blocks:
        rng = np.random.default_rng([*entropy, block.rows.start, block.draws.start])
        mean, count = family.link_function.inverse(block.values), counts[block.rows]
        whole = np.ceil(count * (1 - 1e-12)).clip(max=_LARGEST_COUNT)
        by_row = (-1, *(1,) * (mean.ndim - 1))
        noise = family.draw_total(mean, whole, block.dispersion, rng) - mean * whole.reshape(by_row)
        values = np.array([mean * count.reshape(by_row), noise * np.sqrt(count / whole).reshape(by_row)])
        present, starts = np.unique(areas[block.rows], return_index=True)
        found.append((present, block.draws, np.add.reduceat(values, starts, axis=1), mean.size))
    return found
