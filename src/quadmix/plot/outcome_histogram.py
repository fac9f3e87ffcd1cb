"""The outcome's whole distribution against those of simulated data sets."""

import math
from typing import Any

import numpy as np
import pandas as pd

from quadmix.arrays import Floats
from quadmix.plot.canvas import add_key, as_text, axes, shortened, wrapped
from quadmix.results.estimates import check_draws
from quadmix.results.prediction.cells import Cells
from quadmix.results.prediction.draw_tables import (
    category_axis,
    outcome_draws,
    repeated,
    repeated_count,
    trials_of,
)
from quadmix.results.prediction.simulation import Seed, Simulation


def whole_sample(ax: Any, cells: Cells, draws: int, seed: Seed) -> Any:
    """A histogram, or the totals of categories."""
    record = cells.record
    count = repeated_count(cells)
    check_draws(draws, count * math.prod(category_axis(record)), "rows")
    cells = repeated(cells)
    weights = cells.rows.represented if record.is_weighted else np.ones(count)
    simulated = outcome_draws(Simulation.random(record, draws, seed), cells, response=True)
    if (categories := record.family.categories) is not None:
        y = np.asarray(cells.rows.y)
        totals = weights @ y if y.ndim > 1 else np.bincount(y.astype(np.intp), weights, len(categories))
        return _category_totals(ax, categories, totals, np.tensordot(weights, simulated, 1), record.outcome)
    observed = np.asarray(cells.rows.y)
    low, high = np.quantile(simulated, [0.001, 0.999])
    low, high = min(low, observed.min()), max(high, observed.max())
    bins = int(np.clip(math.sqrt(count), 8, 50))
    edges = np.linspace(low, high, bins + 1)
    if whole := np.array_equal(observed, np.rint(observed)):
        # Bins that hold unequal numbers of whole values would show a comb.
        width = math.ceil((high - low + 1) / bins)
        edges = np.arange(round(low) - 0.5, high + width, width, dtype=float)
    # Even bins would put most of a skewed count in the first, and hide its zeros.
    if doubling := whole and low >= 0 and high > bins and np.median(observed) < high / 10:
        observed, simulated = np.frexp(observed)[1], np.frexp(simulated)[1].astype(float)
        edges = np.arange(math.frexp(low)[1], math.frexp(high)[1] + 2) - 0.5

    ax = axes(ax, (7.6, 4))
    for i, column in enumerate(simulated.T):
        label = "Simulated from the fit" if i == 0 else None
        heights = np.histogram(column, edges, weights=weights)[0]
        ax.stairs(heights, edges, color="C0", alpha=0.3, linewidth=0.8, label=label)
    heights = np.histogram(observed, edges, weights=weights)[0]
    ax.stairs(heights, edges, color="black", linewidth=1.8, label="Observed")
    counted = record.family.wording.observed if trials_of(cells.rows).max() > 1 else None
    ax.set(xlabel=counted.capitalize() if counted else as_text(record.outcome), ylabel="Rows")
    ax.locator_params(axis="x", integer=whole)
    if doubling:
        ticks = np.rint(edges[:-1] + 0.5).astype(int)[:: len(edges) // 12 + 1].tolist()
        names = [str(k) if k < 2 else f"{2 ** (k - 1):,}–{2**k - 1:,}" for k in ticks]
        ax.set_xticks(ticks, names, fontsize="small", rotation=30)
    add_key(ax)
    return ax


def _category_totals(ax: Any, categories: pd.Index, observed: Any, simulated: Floats, outcome: str) -> Any:
    """A bar for each category, and a point for each of the `simulated` totals (categories, draws)."""
    ax, places = axes(ax, (7.6, 4)), np.arange(len(categories))
    ax.bar(places, observed, color="0.85", edgecolor="black", label="Observed")
    across = places[:, None] + np.linspace(-0.25, 0.25, simulated.shape[1])
    ax.plot(across.ravel(), simulated.ravel(), ".", color="C0", markersize=3, label="Simulated from the fit")
    labels = [shortened(str(label)) for label in categories]
    crowded = len(labels) > 4 and max(map(len, labels)) * len(labels) > 60
    slanted = {"rotation": 30, "ha": "right"} if crowded else {}
    labels = [wrapped(label, 1.8 if crowded else 1.2) for label in labels]
    ax.set_xticks(places, labels, **slanted)
    ax.set(xlabel=as_text(outcome), ylabel="Times chosen")
    add_key(ax)
    return ax
