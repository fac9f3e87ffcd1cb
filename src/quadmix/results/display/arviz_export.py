"""Draws in ArviZ's format."""

import math
from typing import Any

import numpy as np
import pandas as pd

from quadmix.arrays import Floats
from quadmix.errors import warn
from quadmix.extras import require
from quadmix.results.estimates import MAX_DRAWN_NUMBERS, check_draws
from quadmix.results.prediction.cells import Cells
from quadmix.results.prediction.draw_tables import (
    category_axis,
    log_likelihood_draws,
    outcome_draws,
    parameter_draws,
    repeated,
    repeated_count,
)
from quadmix.results.prediction.simulation import Seed, Simulation
from quadmix.results.record import Record
from quadmix.wording import unused_name

# The draws are independent. They are dealt into chains because ArviZ's diagnostics want several.
_CHAINS = 4
_ROW = "observation"
# The dimensions here, those that ArviZ's summaries add, and what HDF5 reads as the group itself.
_RESERVED = ("chain", "draw", _ROW, "sample", "__sample__", "metric", "hdi", "quantile", ".", "")


def to_arviz(record: Record, cells: Cells | None, draws: int, seed: Seed) -> Any:
    arviz = require("arviz", "arviz", "to_arviz()")
    check_draws(draws, len(record.names), "parameters")
    simulation = Simulation.random(record, draws, seed)
    is_tree = int(arviz.__version__.split(".")[0]) >= 1

    taken = set(_RESERVED)  # variables and dimensions share one set of names

    def name(text: str) -> str:
        text = unused_name(_storable(text), taken)
        taken.add(text)
        return text

    values, starts = _chains(parameter_draws(simulation)), record.starts
    posterior = {name(fixed): values[..., j] for j, fixed in enumerate(record.fixed_names)}
    posterior |= {name(scale): values[..., starts[-1] + j] for j, scale in enumerate(record.scale_names)}
    coords: dict[str, Any] = {}
    dims: dict[str, list[str]] = {}
    dimensions: dict[str, str] = {}  # of each factor's first term
    for t, term in enumerate(record.expansion.terms):
        dimension, labels = dimensions.get(term.factor), _plain(term.levels)
        if dimension is None or not np.array_equal(coords[dimension], labels):
            dimension = name(f"{term.factor}__level" if dimension is None else f"{dimension}_{t}")
            coords[dimension] = labels
            dimensions.setdefault(term.factor, dimension)
        for e, effect in enumerate(name(own + term.suffix) for own in term.names):
            posterior[effect] = values[..., starts[t] + e : starts[t + 1] : term.size]
            dims[effect] = [dimension]
    groups = {"posterior": posterior}

    if cells is None:
        warn("This fit holds no rows, so only its posterior is exported. For the rest, give data=.")
    elif (each := 1 + math.prod(category_axis(record))) * draws * (
        count := repeated_count(cells)
    ) > MAX_DRAWN_NUMBERS:
        warn(
            f"Only the posterior is exported: the log likelihood and predictions of {count:,} rows "
            f"fit in memory for at most draws={MAX_DRAWN_NUMBERS // (each * count)}. "
            "fit.loo() needs no draws."
        )
    else:
        outcome, cells = name(record.outcome), repeated(cells)
        dims[outcome], coords[_ROW] = [_ROW], np.arange(len(cells))
        observed, predicted = np.array(cells.rows.y), outcome_draws(simulation, cells, response=True)
        scored = outcome
        if (categories := record.family.categories) is not None and observed.ndim == 1:
            # ArviZ plots numbers, so labels that are text are given as their positions.
            labels = np.asarray(categories) if categories.dtype.kind in "iuf" else np.arange(len(categories))
            observed, predicted = labels[observed.astype(np.intp)], labels[predicted.argmax(axis=1)]
        elif categories is not None:
            scored, dimension = name(f"{record.outcome} by row"), name("category")
            dims[outcome], dims[scored], coords[dimension] = [_ROW, dimension], [_ROW], _plain(categories)
        groups |= {
            "observed_data": {outcome: observed},
            "posterior_predictive": {outcome: _chains(predicted)},
        }
        if (weights := cells.rows.survey_weights) is None:
            groups["log_likelihood"] = {scored: _chains(log_likelihood_draws(simulation, cells))}
        else:  # ArviZ would score the rows as if the fit were unweighted
            dims[key := name("survey_weights")] = [_ROW]
            groups["constant_data"] = {key: weights.copy()}
    if is_tree:
        return arviz.from_dict(groups, coords=coords, dims=dims)
    return arviz.from_dict(**groups, coords=coords, dims=dims)


def _chains(values: Floats) -> Floats:
    """(..., draws) as (chains, draws a chain, ...)."""
    count = values.shape[-1]
    chains = math.gcd(count, _CHAINS) if count >= _CHAINS**2 else 1
    return np.moveaxis(values, -1, 0).reshape(chains, count // chains, *values.shape[:-1])


def _storable(text: str) -> str:
    """NetCDF reads a slash as a path, ends a name at a NUL, and strips a prefix of its own."""
    return text.replace("/", "∕").replace("\0", "␀").replace("_nc4_non_coord_", "_nc4-non-coord_")


def _plain(labels: pd.Index) -> Any:
    """Labels in a type that NetCDF can store."""
    values = np.asarray(labels)
    if values.dtype.kind in "iuf":
        return values
    return np.array([str(label).replace("\0", "␀") for label in labels], dtype=object)
