"""Poststratified shares under a link: weighted means of the cells' expected outcomes.

A share is not linear in the coefficients, so it is summarised over draws. But it moves closely with the
expected outcome at the area's mean design row, whose posterior the mixture gives exactly. That is its control
variate: what the draws get wrong about the control is taken out of the share, which removes most of the Monte
Carlo error. The control of a category's share is the sum of that row's predictors which follows it best.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy import sparse

from quadmix.arrays import Floats, Ints, Matrix, totals
from quadmix.families.links import Link
from quadmix.posterior.interface import Combinations, Posterior
from quadmix.progress import batches
from quadmix.results.estimates import (
    covariance_root,
    estimates_of_draws,
    expected_moments,
    quantiles_of_draws,
    warn_of_heavy_tails,
)
from quadmix.results.prediction.adjustments import MOST_IN_DOUBLE, UncertainCounts
from quadmix.results.prediction.cells import expanded
from quadmix.results.prediction.census import CodedCensus
from quadmix.results.prediction.draw_tables import category_axis, outcome_draws
from quadmix.results.prediction.simulation import Block, Simulation
from quadmix.threads import in_parallel, worth_threads

_AREA_DRAWS = 1 << 22  # numbers held at once
_MOST_FROM_ONE_DRAW = 0.1  # of a variance. Past this, the sd would differ by 5% without that draw.
# Shares times coefficients. With more, the controls of categories would cost far more than their draws.
_MOST_CONTROLLED = 1_000_000
_TINY = np.finfo(float).tiny


def share_estimates(
    census: CodedCensus, probabilities: Floats, *, with_cov: bool
) -> tuple[Floats, Floats | None]:
    """(areas, 5) estimates, or (areas · K, 5); and if wanted their covariance."""
    record = census.cells.record
    simulation, values, roots = Simulation.balanced(record), [], []
    for areas, draws in share_draws(simulation, census):
        control, link = census.mean_rows.take(areas), record.family.link_function
        if census.cells.shifts is not None or census.uncertain is not None:
            values.append(plain_estimates(link, draws.reshape(-1, simulation.count), probabilities))
        elif draws.ndim == 2:
            linear = simulation.matrix(control, census.cells.new_levels)
            values.append(
                _with_control_variate(record.posterior, link, control, linear, draws, probabilities)
            )
        else:
            values.append(_of_categories(simulation, census, control, draws, probabilities))
        if with_cov:
            roots.append(covariance_root(draws.reshape(-1, simulation.count), values[-1][:, 1]))
    if not with_cov:
        return np.vstack(values), None
    root = np.vstack(roots)
    return np.vstack(values), root @ root.T


def share_draws(simulation: Simulation, census: CodedCensus) -> Iterator[tuple[slice, Floats]]:
    """One run of areas after another, with (areas, draws) of their shares, or (areas, K, draws)."""
    if census.uncertain is not None:
        yield from _uncertain_draws(simulation, census, census.uncertain)
        return
    link, axis = simulation.record.family.link_function, category_axis(simulation.record)
    positions, inverse = census.cells.distinct()
    # Calibrated shares should add up to their targets in all the digits that anyone checks.
    precise = census.cells.shifts is not None and len(positions) * math.prod(axis) <= MOST_IN_DOUBLE
    rough = simulation.seed is None and np.isfinite(link.bounds[1]) and not precise
    inverse_link = link.rough_inverse if rough else link.inverse
    shape = (len(census.index), len(positions))
    shares = sparse.csr_array((census.shares, (census.areas, inverse)), shape=shape)
    shares.eliminate_zeros()
    step = max(_AREA_DRAWS // (simulation.count * math.prod(axis)), 1)
    for start in range(0, len(census.index), step):
        run = shares[start : start + step].tocsc()
        # In the order of their first area, neighbouring cells add to few areas.
        used = np.flatnonzero(np.diff(run.indptr))
        used = used[np.argsort(run.indices[run.indptr[used]], kind="stable")]
        tasks = simulation.tasks(census.cells.take(positions[used]), rough)
        out = sum_over_cells(run[:, used], tasks, inverse_link, (*axis, simulation.count))
        if axis:  # single precision leaves the sum 1e-7 from one
            out /= out.sum(axis=1, keepdims=True)
        yield slice(start, start + len(out)), np.clip(out, *link.bounds, out=out)


def _uncertain_draws(
    simulation: Simulation, census: CodedCensus, uncertain: UncertainCounts
) -> Iterator[tuple[slice, Floats]]:
    """As `share_draws`, where each draw has its own counts, and so its own population of an area."""
    positions, inverse = census.cells.distinct(census.areas, uncertain.kinds)
    order = np.argsort(census.areas[positions], kind="stable")
    positions, shares = positions[order], totals(inverse, census.shares)[order]
    areas, ratios = census.areas[positions], uncertain.drawer(simulation.count, simulation.seed)
    axis = category_axis(simulation.record)
    step = _AREA_DRAWS / (simulation.count * math.prod(axis))
    for run in batches(len(census.index), step):
        sums = np.zeros((run.stop - run.start, math.prod(axis), simulation.count))
        people = np.zeros((len(sums), 1, simulation.count))
        own = np.arange(*np.searchsorted(areas, [run.start, run.stop]))
        for rows in (own[part] for part in batches(len(own), step)):
            counts, where = ratios(positions[rows]), (areas[rows] - run.start, np.arange(len(rows)))
            adder = sparse.csr_array((shares[rows], where), shape=(len(sums), len(rows)))
            outcomes = outcome_draws(simulation, census.cells.take(positions[rows]), response=False)
            outcomes *= counts[:, None] if axis else counts
            sums += (adder @ outcomes.reshape(len(rows), -1)).reshape(sums.shape)
            people[:, 0] += adder @ counts
        means = (sums / people).reshape(len(sums), *axis, -1)
        yield run, means.clip(*simulation.record.family.link_function.bounds)


def plain_estimates(link: Link, draws: Floats, probabilities: Floats) -> Floats:
    """(m, 5) from the draws with no control variate, so that the means add up as the draws do."""
    values = estimates_of_draws(draws, probabilities)
    if np.isinf(link.bounds[1]):
        largest = np.abs(draws - values[:, :1]).max(axis=1) ** 2
        warn_of_heavy_tails(
            largest > _MOST_FROM_ONE_DRAW * draws.shape[1] * (values[:, 1] + 1e-9 * np.abs(values[:, 0])) ** 2
        )
    return values


def sum_over_cells(
    shares: Matrix,
    tasks: Iterator[Iterator[Block]],
    inverse_link: Callable[[Floats], Floats],
    shape: tuple[int, ...],
) -> Floats:
    """(areas, *shape) `shares` (areas, cells) times the cells' expected outcomes, which have that `shape`."""
    out, add = np.zeros((shares.shape[0], *shape)), partial(_summed, shares, {}, inverse_link)
    for draws, sums in in_parallel(add, tasks, worth_threads(5.0 * shares.shape[1] * out[0].size)):
        out[..., draws] += sums
    return out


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
            sums, draws = np.zeros((len(sums), *outcomes.shape[1:])), block.draws
        areas, matrix = known[key]
        sums[areas] += (matrix @ outcomes.reshape(len(outcomes), -1)).reshape(-1, *outcomes.shape[1:])
    return draws, sums


def _of_categories(
    simulation: Simulation, census: CodedCensus, rows: Combinations, draws: Floats, probabilities: Floats
) -> Floats:
    """(areas · K, 5), from draws (areas, K, draws) of the shares. `rows` are the areas' mean design rows.

    The means are those of the draws, so that they sum to one. Mirrored draws leave them little error.
    """
    record, flat = simulation.record, draws.reshape(-1, simulation.count)
    if len(flat) * record.starts[-1] > _MOST_CONTROLLED:
        return estimates_of_draws(flat, probabilities)
    linear = simulation.matrix(rows, census.cells.new_levels)
    centred = linear - linear.mean(axis=2, keepdims=True)
    if record.expansion.copies > 1:  # what all categories share moves no share, and depends on which is first
        centred -= centred.mean(axis=1, keepdims=True)
    products = centred @ centred.swapaxes(1, 2)
    slopes = draws @ centred.swapaxes(1, 2) @ np.linalg.pinv(products, 1e-10, hermitian=True)
    control, controls = expanded(record.expansion, rows, slopes), (slopes @ linear).reshape(flat.shape)
    values = _with_control_variate(record.posterior, None, control, controls, flat, probabilities)
    values[:, 0] = flat.mean(axis=1)
    return values


def _with_control_variate(
    posterior: Posterior,
    link: Link | None,
    control: Combinations,
    linear: Floats,
    draws: Floats,
    probabilities: Floats,
) -> Floats:
    """(areas, 5), from draws of the shares and of their controls' predictors.

    With no link, the controls are those predictors themselves.
    """
    exact_mean, exact_sd = (
        posterior.moments(control) if link is None else expected_moments(posterior, link, control)
    )
    controls, bounds = (linear, (0.0, 1.0)) if link is None else (link.inverse(linear), link.bounds)
    mean, variance = draws.mean(axis=1), draws.var(axis=1)
    drawn_mean, drawn_variance = controls.mean(axis=1), controls.var(axis=1)
    covariance = ((draws - mean[:, None]) * (controls - drawn_mean[:, None])).mean(axis=1)
    slope = covariance / (drawn_variance + _TINY)
    unexplained = np.maximum(variance - slope * covariance, 0)

    if np.isinf(bounds[1]):
        residuals = draws - mean[:, None] - slope[:, None] * (controls - drawn_mean[:, None])
        warn_of_heavy_tails(
            (residuals**2).max(axis=1) > _MOST_FROM_ONE_DRAW * draws.shape[1] * variance + _TINY
        )

    # Two variables agree on a tail event less often the more of one's sd the other leaves unexplained.
    trust = 1 - np.sqrt(unexplained / (variance + _TINY))[:, None]
    exact_cuts = posterior.quantiles(control, probabilities)
    drawn_levels = np.column_stack([(linear < cut[:, None]).mean(axis=1) for cut in exact_cuts.T])
    levels = probabilities + trust * (drawn_levels - probabilities)
    return np.column_stack(
        [
            np.clip(mean + slope * (exact_mean - drawn_mean), *bounds),
            np.sqrt(unexplained + (slope * exact_sd) ** 2),
            quantiles_of_draws(draws, np.sort(levels)),
        ]
    )
