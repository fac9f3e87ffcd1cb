"""Shares of the outcome's variance: the intraclass correlation and R²."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from quadmix.arrays import Floats, Matrix, totals
from quadmix.design.rows import Indexed, Rows
from quadmix.errors import QuadmixError
from quadmix.posterior.interface import Draws
from quadmix.priors.distributions import Fixed
from quadmix.results.estimates import as_table, by_category, cuts, estimates_of_draws
from quadmix.results.prediction.cells import Cells
from quadmix.results.prediction.draw_tables import category_axis, dispersion_draws, trials_of
from quadmix.results.prediction.simulation import Simulation
from quadmix.results.record import Record

_WORK = 100_000_000  # rows × draws that R² takes on before it uses fewer draws
_ICC_DRAWS = 10_000
_ICC_WORK = 50_000_000  # the same for the ICC, in coefficients × draws
_FEWEST_DRAWS = 400


def icc_needs_rows(record: Record) -> bool:
    """Whether the variance that a term or the noise adds can differ from row to row."""
    varies = (t.effects != ("1",) or t.kind == "members" for t in record.terms if t.kind != "smooth")
    return any(varies) or bool(record.priors.sigmas or {"weights", "se"} & set(record.sources))


def icc(record: Record, rows: Rows | None, prob: float) -> pd.DataFrame:
    """Each factor's share of the variance about the fixed part, both averaged over the rows."""
    probabilities, factors = cuts(prob), record.factors
    if not factors:
        raise QuadmixError("The model has no grouping factor, and so no intraclass correlation. See r2().")
    squares = [np.ones((1, 1))] * len(record.terms)
    if rows is not None:
        shares = _shares(rows)
        squares = [
            _mean_square(g, term.size, shares) for g, term in zip(rows.groups, record.terms, strict=True)
        ]
    expansion, rows, parts = record.expansion, record.rows if rows is None else rows, []
    copies = len(expansion.scale_terms) // len(record.terms)  # categories that share scales share this too
    for batch in _scale_draws(record):
        variances = np.zeros((len(factors), copies, len(batch)))
        for t, (term, square) in enumerate(zip(record.terms, squares, strict=True)):
            if term.kind == "smooth":  # it belongs to the fixed part
                continue
            roots = np.array(batch.roots[t * expansion.copies :][:copies])
            variances[factors.index(term.factor)] += np.einsum("csik,ij,csjk->cs", roots, square, roots)
        noise = _latent_variance(record, rows, batch.dispersion)
        parts.append((variances / (variances.sum(axis=0) + noise)).reshape(-1, len(batch)))
    index = pd.Index(factors, name="factor")
    values = estimates_of_draws(np.hstack(parts), probabilities)
    return as_table(values, by_category(index, record) if copies > 1 else index)


def r2(cells: Cells, prob: float) -> pd.DataFrame:
    """The variance of the fitted values over that plus the residual variance, draw by draw.

    With categories, each variance is summed over their indicators, as in Goodman and Kruskal's tau.
    """
    record, probabilities, shares = cells.record, cuts(prob), _shares(cells.rows)
    noise = shares @ record.family.sizes(cells.rows)
    cells, shares = _merged(cells, shares)
    simulation = Simulation.balanced(record)
    if len(cells) * simulation.count > _WORK:
        simulation = Simulation.random(record, max(_WORK // len(cells), _FEWEST_DRAWS), 0)

    mean, fitted, residual = _spread(simulation, cells, shares, noise)
    smooths = tuple(term.levels[:0] if term.kind == "smooth" else None for term in record.terms)
    without_groups = Cells(record, cells.rows, smooths)
    fixed_mean, fixed, _ = _spread(simulation, *_merged(without_groups, shares), noise)
    if record.family.link_function.bounds == (0.0, np.inf):
        # Group effects multiply the rates, and their common part trades off against the intercept. Left at
        # zero they would give the fixed part another level than the data's, and a share that can pass one.
        fixed *= (mean / fixed_mean) ** 2
    draws = np.array([fitted, fixed]) / (fitted + residual)
    return as_table(estimates_of_draws(draws, probabilities), pd.Index(["conditional", "marginal"]))


def _latent_variance(record: Record, rows: Rows | None, dispersion: Floats) -> Floats | float:
    """The residual variance on the linear predictor's scale, in each draw."""
    family = record.family
    if rows is None or rows.y is None or rows.y.ndim > 1:
        return family.latent_variance(record.moments.y_mean, 1.0, dispersion)
    shares = _shares(rows)
    size: Any = shares @ family.sizes(rows)  # a number, or one for each sigma
    return family.latent_variance(float(shares @ rows.y), size, dispersion)


def _scale_draws(record: Record) -> Iterator[Draws]:
    """Balanced draws are cheap but keep the scales on the nodes, which are dense only in many dimensions."""
    if sum(not isinstance(prior, Fixed) for term in record.priors.sds for prior in term) > 3:
        return record.posterior.balanced_draws()
    # Under a link each draw has sites to be fitted, so it costs more.
    most = _ICC_DRAWS // (1 if record.family.link_function.is_identity else 4)
    count = min(max(_ICC_WORK // record.starts[-1], _FEWEST_DRAWS), most)
    return record.posterior.draws(int(count), np.random.default_rng(0))


def _merged(cells: Cells, shares: Floats) -> tuple[Cells, Floats]:
    positions, inverse = cells.distinct()
    return cells.take(positions), totals(inverse, shares, len(positions))


def _spread(simulation: Simulation, cells: Cells, shares: Floats, noise: Any) -> tuple[Floats, ...]:
    """For each draw, the fitted values' mean and variance over the rows, and the mean residual variance."""
    family = cells.record.family
    origin, first, second = np.zeros((3, *category_axis(cells.record), simulation.count))
    for block in simulation.cells(cells):
        values = family.link_function.inverse(block.values)
        if block.rows.start == 0:
            # Measured from the first row, an outcome far from zero loses no digits.
            origin[..., block.draws] = values[0]
        values -= origin[..., block.draws]
        first[..., block.draws] += np.tensordot(shares[block.rows], values, 1)
        second[..., block.draws] += np.tensordot(shares[block.rows], values**2, 1)
    variance, mean = np.maximum(second - first**2, 0), origin + first
    residual = family.residual_variance(mean, variance, noise, dispersion_draws(simulation))
    return mean, np.atleast_2d(variance).sum(axis=0), np.atleast_2d(residual).sum(axis=0)


def _shares(rows: Rows) -> Floats:
    counts = trials_of(rows) * rows.represented
    return counts / float(counts.sum())


def _mean_square(group: Indexed | Matrix, size: int, shares: Floats) -> Floats:
    """(size, size): the mean over the rows of z zᵀ, where z holds the columns of the term's effects."""
    if not isinstance(group, Indexed):
        effects = [group[:, e::size] for e in range(size)]
        return np.array([[shares @ (one * other).sum(axis=1) for one in effects] for other in effects])
    return np.ones((1, 1)) if group.values is None else (group.values.T * shares) @ group.values
