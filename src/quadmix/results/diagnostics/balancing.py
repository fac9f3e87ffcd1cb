"""The share of its area's population that each row of a survey stands for.

A cell is a distinct combination of the area and all the predictors of all the fits. Where every cell has many
rows, they share its population. But most cells of a census have none, and a continuous predictor gives each
row its own. So the rows are raked: their weights are multiplied by exp(xᵀλ), where x has every fit's columns
and group levels, the area and the cell, and

    λ minimises  Σ mass · exp(xᵀλ) − targetsᵀλ + |λ|² / 2.

The targets are the sums of x over a sample of the same size in each area that mirrors the census. The last
term leaves a sum λ rows short of its target, so levels of many rows are matched, and those of few in part.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy
from scipy import sparse

from quadmix.arrays import Bools, Floats, Ints, Matrix, totals
from quadmix.design.rows import Term, in_new_levels
from quadmix.linalg.dense_or_sparse import side_by_side
from quadmix.linalg.stacks import BLOCK
from quadmix.progress import batches
from quadmix.results.prediction.cells import Cells

_MOST_STEPS = 100  # of Newton's method: a guard, as about ten reach the minimum
_SETTLED = 1e-7  # the change in any log weight
_LONGEST_STEP = 1.0  # in a log weight. Within it the curvature changes by a factor of e at most.
_DIGITS = 10  # to which cells are told apart: the same row can be coded with different rounding


class CodedRows(NamedTuple):
    """The rows of a survey or of a census."""

    coded: Sequence[Cells]  # by each fit
    areas: Ints  # (rows,) from 0
    mass: Floats  # (rows,)


def balance(survey: CodedRows, census: CodedRows) -> tuple[Floats, Bools]:
    """(rows,) weights that sum to one in each area; and (census rows,) whether the cell has any row."""
    size = int(max(survey.areas.max(), census.areas.max())) + 1
    scales = np.max([abs(part).max(axis=0).toarray().ravel() for _, part in _designs(survey)], axis=0)
    scales = np.divide(1.0, scales, out=np.zeros(len(scales)), where=scales > 0)
    rng = np.random.default_rng(0)
    # Two random sums of a row's columns name its cell, with no need to match labels again.
    probe, of_area = (rng.random(count) + 1j * rng.random(count) for count in (len(scales), size))

    def keys(table: CodedRows, rows: slice, design: Matrix) -> Matrix:
        return np.round(design @ (scales * probe) + of_area[table.areas[rows]], _DIGITS)

    found = np.concatenate([keys(survey, *part) for part in _designs(survey)])
    known, first, cell = np.unique(found, return_index=True, return_inverse=True)

    sampled = totals(survey.areas, survey.mass, size)
    expected = census.mass * (sampled / totals(census.areas, census.mass, size))[census.areas]
    sums, place = np.zeros(len(scales)), np.empty(len(expected), np.intp)
    for rows, design in _designs(census):
        sums += expected[rows] @ design
        nearest = np.searchsorted(known, own := keys(census, rows, design)).clip(max=len(known) - 1)
        place[rows] = np.where(known[nearest] == own, nearest, len(known))

    cells = CodedRows(
        [own.take(first) for own in survey.coded], survey.areas[first], totals(cell, survey.mass)
    )
    columns = sparse.vstack([design.multiply(scales) for _, design in _designs(cells)])
    # People in levels that have no rows are spread over the other levels, as the survey is.
    lost = _in_new_levels(census, expected / expected.sum(), len(scales))
    sums = scales * sums + lost * (cells.mass @ columns)
    each = sparse.csr_array(sparse.identity(len(first)))
    in_area = sparse.csr_array(sparse.identity(size))[cells.areas]
    targets = np.concatenate([sums, sampled, totals(place, expected, len(known) + 1)[:-1]])
    factors = _raked(side_by_side([sparse.csr_array(columns), in_area, each]), cells.mass, targets)
    weights = survey.mass * factors[cell]
    return weights / totals(survey.areas, weights)[survey.areas], place < len(known)


def _terms(table: CodedRows) -> list[tuple[int, int, Term]]:
    """The group terms of all the fits, each once: the number of a fit, its number there, and itself."""
    found = {
        (term.names, len(term.levels)): (fit, t, term)
        for fit, cells in enumerate(table.coded)
        for t, term in enumerate(cells.record.terms)
    }
    return list(found.values())


def _designs(table: CodedRows) -> Iterator[tuple[slice, Matrix]]:
    """Runs of rows, with the fixed columns of all the fits, each once, then the `_terms`' fitted levels."""
    for rows in batches(len(table.areas), 4 * BLOCK / sum(len(c.rows.fixed.names) + 1 for c in table.coded)):
        coded, seen = [cells.take(rows).combinations() for cells in table.coded], set[str]()
        parts = [sparse.csr_array((rows.stop - rows.start, 1))]  # fits of a mean alone have no other column
        for cells, combinations in zip(table.coded, coded, strict=True):
            names, moments = cells.record.encoder.fixed_names, cells.record.moments
            new = np.flatnonzero((moments.fixed_sd > 0) & ~np.isin(names, list(seen)))
            seen.update(names)
            centre = np.where(moments.is_flag, 0.0, moments.fixed_mean)
            parts.append(sparse.csr_array(combinations.fixed[:, new] - centre[new]))
        for fit, t, term in _terms(table):
            group: Matrix = coded[fit].groups[t]
            parts.append(sparse.csr_array(group)[:, : len(term.levels) * term.size])
        yield rows, side_by_side(parts)


def _in_new_levels(census: CodedRows, shares: Floats, width: int) -> Floats:
    """(width,) for each column of a term, the share of the census in levels that the term lacks."""
    parts = []
    for fit, t, term in _terms(census):
        lost = (
            0.0 if term.kind == "smooth" else shares @ in_new_levels(term, census.coded[fit].rows.groups[t])
        )
        parts.append(np.full(len(term.levels) * term.size, lost))
    return np.concatenate([np.zeros(width - sum(map(len, parts))), *parts])


def _raked(design: Matrix, mass: Floats, targets: Floats) -> Floats:
    """(cells,) exp(xᵀλ) at the minimum, by Newton's method with conjugate gradients."""
    solution, transposed = np.zeros(len(targets)), sparse.csr_array(design.T)
    squares, solvers = transposed.multiply(transposed), scipy.sparse.linalg
    for _ in range(_MOST_STEPS):
        weights = mass * np.exp(design @ solution)

        def curvature(vector: Floats, weights: Floats = weights) -> Matrix:
            return transposed @ (weights * (design @ vector)) + vector

        step, _ = solvers.cg(
            solvers.LinearOperator((len(targets),) * 2, curvature, dtype=float),
            targets - transposed @ weights - solution,
            rtol=1e-4,
            maxiter=1000,
            M=sparse.diags(1 / (squares @ weights + 1)),
        )
        change = design @ step
        solution += step * (_LONGEST_STEP / max(change.max(), _LONGEST_STEP))
        if np.abs(change).max() < _SETTLED:
            break
    factors: Floats = np.exp((design @ solution).clip(min=-300.0))
    return factors
