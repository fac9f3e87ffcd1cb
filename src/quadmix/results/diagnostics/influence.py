"""What one observation does to a fit: its left-out error, and its pull on the estimate of its area.

An observation is one trial or one copy of a row. Outcomes have K columns: one, or one for each category.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from quadmix.arrays import Floats, Ints, Matrix
from quadmix.design.rows import Rows
from quadmix.posterior.interface import BALANCED_DRAWS
from quadmix.progress import batches
from quadmix.results.diagnostics.loo import observed_in
from quadmix.results.prediction.cells import Cells
from quadmix.results.prediction.draw_tables import category_axis, dispersion_draws, outcome_draws
from quadmix.results.prediction.simulation import Simulation

_DRAWS_AT_ONCE = 1 << 22  # numbers
_LEAST = 1e-30  # stands in for a chance of zero


class Errors(NamedTuple):
    """The rows' distinct observations, each less its expected outcome."""

    row: Ints  # (observations,)
    number: Floats  # (observations,) how many of the row's trials had that outcome; 1 if it has none
    left_out: Floats  # (observations, K) as the others predict it
    left_in: Floats  # (observations, K) as all do


def errors_of(cells: Cells) -> Errors:
    """Those of a fit's own rows, in their fitted order. With survey weights each leaves with its power."""
    record = cells.record
    row, number, single = _observations(cells)
    outcomes = record.family.per_unit(single, None)[0].T
    powers = powers_of(cells)[row]
    if record.family.categories is not None:
        without, within = _left_out_chances(replace(cells, rows=single), outcomes.argmax(axis=1), powers)
    else:
        exponents = np.array([-powers, np.ones(len(row))]) if record.is_weighted else None
        observed = replace(observed_in(record, single), powers=exponents)
        without, within = record.posterior.left_out_means(observed)[:, :, None]
    # One that alone decides a coefficient under a flat prior has no left-out error, and no residual.
    return Errors(row, number, np.nan_to_num(outcomes - without), outcomes - within)


def powers_of(cells: Cells) -> Floats:
    """(rows,) the power to which the fit raised the likelihood of each observation."""
    powers = cells.rows.frequencies if cells.record.is_weighted else None
    return np.ones(len(cells)) if powers is None else powers


def _observations(cells: Cells) -> tuple[Ints, Floats, Rows]:
    """Rows with trials are split into one trial of each outcome that they have."""
    rows = cells.rows
    if rows.trials is None:
        return np.arange(len(rows)), np.ones(len(rows)), rows
    assert rows.y is not None
    shares = cells.record.family.per_unit(rows, None)[0]
    counts = (shares if len(shares) > 1 else np.vstack([1 - shares, shares])).T * rows.trials[:, None]
    row, outcome = np.nonzero(counts > 0.5)
    y = outcome.astype(float) if rows.y.ndim == 1 else np.eye(len(shares))[outcome]
    return row, counts[row, outcome], replace(rows.take(row), y=y, trials=np.ones(len(row)))


def _left_out_chances(cells: Cells, chosen: Ints, powers: Floats) -> Floats:
    """(2, rows, K) without and with each choice. The draws are reweighted by 1 / its chance.

    A cavity does not serve, as that of an ordinal cell holds only the two thresholds around its category.
    """
    first, inverse = cells.distinct(chosen, powers)
    found = np.empty((2, len(first), *category_axis(cells.record)))
    for some, draws in _outcome_draws(cells.take(first)):
        own = np.maximum(draws[np.arange(len(draws)), chosen[first[some]]], _LEAST)
        ratios = (own.min(axis=1, keepdims=True) / own) ** powers[first[some], None]
        found[0, some] = (draws @ ratios[:, :, None])[:, :, 0] / ratios.sum(axis=1, keepdims=True)
        found[1, some] = draws.mean(axis=2)
    return found[:, inverse]


def pulls_of(cells: Cells, areas: Ints, estimates: Floats) -> tuple[Floats, Ints]:
    """The slopes of an area's estimates in one observation's outcome: (distinct, K, K), and each row's place.

    `estimates` (areas, K, draws) are balanced draws less their means. With μ the row's expected outcome, a
    slope is cov(estimate, μ) / E var(y | μ) under the posterior. That is exact for a Gaussian model at given
    scales and for a mean with a conjugate prior. For categories it is cov(estimate, log μ).
    """
    family = cells.record.family
    sizes: Matrix = family.sizes(cells.rows)
    first, inverse = cells.distinct(areas, sizes if cells.rows.trials is None else None)
    dispersion = np.median(dispersion_draws(Simulation.balanced(cells.record)), axis=0)
    slopes = np.empty((len(first), estimates.shape[1], estimates.shape[1]))
    for some, draws in _outcome_draws(cells.take(first)):
        if family.categories is None:
            moments = draws[:, 0].mean(axis=1), draws[:, 0].var(axis=1)
            noise = family.residual_variance(*moments, sizes[first[some]].T, dispersion)
            draws /= np.where(noise > 0, noise, np.inf)[:, None, None]
        else:
            np.log(np.maximum(draws, _LEAST, out=draws), out=draws)
        draws -= draws.mean(axis=2, keepdims=True)
        slopes[some] = estimates[areas[first[some]]] @ draws.swapaxes(1, 2) / BALANCED_DRAWS
    return slopes, inverse


def _outcome_draws(cells: Cells) -> Iterator[tuple[slice, Floats]]:
    """Runs of rows, with (rows, K, draws) of their expected outcomes."""
    simulation, width = Simulation.balanced(cells.record), max(category_axis(cells.record), default=1)
    for some in batches(len(cells), _DRAWS_AT_ONCE / (width * BALANCED_DRAWS), "Scoring the areas"):
        yield (
            some,
            outcome_draws(simulation, cells.take(some), response=False).reshape(-1, width, BALANCED_DRAWS),
        )
