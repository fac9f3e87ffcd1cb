"""One pass over the rows. What it gives can be merged, so chunks and workers each reduce their own."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from quadmix.arrays import Floats, Matrix
from quadmix.design.rows import Indexed, Rows
from quadmix.linalg.dense_or_sparse import (
    is_sparse,
    scale_rows,
)
from quadmix.progress import batches
from quadmix.solvers.paths import Path, TermShape
from quadmix.solvers.reduction.cross_products import CrossProducts
from quadmix.solvers.reduction.level_projection import (
    Projection,
    merge_projections,
    project,
    rotated,
    weighted_gram,
)
from quadmix.solvers.reduction.term_columns import effect_columns, side_by_side_terms
from quadmix.threads import all_blas_threads

_CHUNK = 16_000_000  # numbers of the dense columns at a time: 128 MB


@dataclass(frozen=True)
class Recipe:
    """How to reduce rows. The dense columns are [1, X − centre, y − centre], times `mix` if there is one."""

    shapes: tuple[TermShape, ...]
    path: Path
    centre: Floats  # (p + 1,)
    mix: Floats | None = None
    square_root: bool = False  # keep that of the residuals' cross-products, at the cost of dense columns
    sigmas: int = 0  # the levels whose rows are kept apart, as each has a sigma. The lead is then sparse.


class Spread(NamedTuple):
    """Mergeable moments of a term's effect columns."""

    total: float
    mean: Floats
    squares: Floats  # about the mean

    def merged(self, other: "Spread") -> "Spread":
        """The moments of both parts, by Chan's update: the squares gain gap² · n₁ n₂ / (n₁ + n₂)."""
        total, gap = self.total + other.total, other.mean - self.mean
        share = other.total / total
        return Spread(
            total, self.mean + share * gap, self.squares + other.squares + self.total * share * gap**2
        )


@dataclass(frozen=True)
class Statistics:
    """All that a Gaussian fit needs of the rows."""

    projection: Projection | CrossProducts
    count: float  # rows, with their frequencies
    log_precision: float  # the sum over the rows of log(weight), or of −log(se²)
    plain: Floats  # (c, c) cross-products of the dense columns with frequencies alone, for default priors
    spreads: tuple[Spread, ...]  # for each term
    binary: bool  # every outcome is 0 or 1

    @property
    def sigma_counts(self) -> tuple[float, ...]:
        """The rows of each level that has a sigma of its own."""
        return self.projection.counts if isinstance(self.projection, CrossProducts) else ()

    @property
    def mean_precision(self) -> float:
        """The mean of the weights, or of 1 / se², from the column of ones. The recipe must have no `mix`."""
        found, place = self.projection, -len(self.plain)
        if isinstance(found, CrossProducts):
            mean = float(found.others[place, place]) / self.count
        else:
            mean = float(found.columns[0] @ found.columns[0] + found.within[place, place]) / self.count
        return 1.0 if abs(mean - 1) < 1e-10 else mean


def rough_centre(rows: Rows) -> Floats:
    """The medians (p + 1,) of X and y over at most 24 evenly spaced rows.

    Subtracting them saves digits in the cross-products. Any value near the data would do, so few rows
    suffice.
    """
    sample = rows.take(slice(None, None, len(rows) // 24 + 1))
    columns = np.vstack([sample.fixed.transposed(), _outcome(sample)])
    centre: Floats = np.sort(columns, axis=1)[:, len(sample) // 2]
    return centre


def reduce_rows(rows: Rows, recipe: Recipe) -> Statistics:
    """The statistics of rows in memory, a chunk at a time."""
    rest = sum(recipe.shapes[term].levels * recipe.shapes[term].size for term in recipe.path.rest)
    size = _CHUNK // (len(rows.fixed.names) + 2 + rest * recipe.square_root)
    if len(rows) <= size or (recipe.path.lead and not isinstance(rows.groups[recipe.path.lead[0]], Indexed)):
        return _reduce(rows, recipe)
    parts: list[Statistics] = []
    for chunk in batches(len(rows), size, "Reading rows"):
        parts = [merge([*parts, _reduce(rows.take(chunk), recipe)])]
    return parts[0]


def merge(parts: list[Statistics]) -> Statistics:
    """The statistics of all the parts' rows."""
    if len(parts) == 1:
        return parts[0]
    spreads = parts[0].spreads
    for part in parts[1:]:
        spreads = tuple(a.merged(b) for a, b in zip(spreads, part.spreads, strict=True))
    projections: list[Any] = [part.projection for part in parts]
    return Statistics(
        (CrossProducts.total if isinstance(projections[0], CrossProducts) else merge_projections)(
            projections
        ),
        sum(part.count for part in parts),
        sum(part.log_precision for part in parts),
        np.sum([part.plain for part in parts], axis=0),
        spreads,
        all(part.binary for part in parts),
    )


def _outcome(rows: Rows) -> Floats:
    assert rows.y is not None
    return rows.y if rows.offset is None else rows.y - rows.offset


def _reduce(rows: Rows, recipe: Recipe) -> Statistics:
    """The statistics of one chunk, by the reduction that suits the lead: sparse, a factor or a matrix."""
    shapes, path, frequencies = recipe.shapes, recipe.path, rows.frequencies
    columns = np.empty((len(recipe.centre) + 1, len(rows)))
    columns[0], columns[-1] = 1.0, _outcome(rows)
    rows.fixed.transposed(out=columns[1:-1])
    for column, centre in zip(columns[1:], recipe.centre, strict=True):
        if centre:
            column -= centre
    if recipe.mix is not None:
        columns = recipe.mix.T @ columns

    weights, plain, log_precision = frequencies, None, 0.0
    precision = rows.weights if rows.se is None else rows.se**-2
    if precision is not None:
        plain = weighted_gram(columns, frequencies)
        weights = precision if frequencies is None else precision * frequencies
        log_precision = float(
            np.log(precision).sum() if frequencies is None else frequencies @ np.log(precision)
        )

    rest = side_by_side_terms(rows, path.rest, shapes)
    projection: Projection | CrossProducts
    lead = rows.groups[path.lead[0]] if path.lead else None
    if path.sparse:
        on_lead = sparse.csr_array(side_by_side_terms(rows, path.lead, shapes))
        if rows.sigma_level is None:
            projection = CrossProducts.of(on_lead, rest, columns, weights)
        else:
            members = [np.flatnonzero(rows.sigma_level == level) for level in range(recipe.sigmas)]
            rest = rest.tocsr() if is_sparse(rest) else rest
            parts = [
                CrossProducts.of(
                    on_lead[own], rest[own], columns[:, own], None if weights is None else weights[own]
                )
                for own in members
            ]
            projection = CrossProducts.of_levels(parts, (float(rows.counts[own].sum()) for own in members))
    elif lead is None or isinstance(lead, Indexed):
        codes, levels = (
            (np.zeros(0, np.intp), 0) if lead is None else (lead.codes, shapes[path.lead[0]].levels)
        )
        projection = project(
            codes, levels, effect_columns(rows, path.lead), weights, rest, columns, recipe.square_root
        )
    else:
        root = None if weights is None else np.sqrt(weights)
        weighted = columns if root is None else columns * root
        with all_blas_threads(lead.size * min(lead.shape)):
            projection = rotated(scale_rows(lead, root), scale_rows(rest, root), weighted, recipe.square_root)
    if plain is None and isinstance(projection, CrossProducts):
        plain = projection.others[-len(columns) :, -len(columns) :]
    elif plain is None:
        assert isinstance(projection, Projection)
        plain = projection.within[-len(columns) :, -len(columns) :] + weighted_gram(projection.columns, None)

    count = float(len(rows) if frequencies is None else frequencies.sum())
    spreads = tuple(_spread(*pair, frequencies, count) for pair in zip(rows.groups, shapes, strict=True))
    assert rows.y is not None
    binary = rows.y[0] in (0, 1) and bool(((rows.y == 0) | (rows.y == 1)).all())
    return Statistics(projection, count, log_precision, plain, spreads, binary)


def _spread(group: Indexed | Matrix, shape: TermShape, frequencies: Floats | None, count: float) -> Spread:
    """The mean and centred sum of squares of each of a term's effect columns.

    A matrix counts as one column of mean zero, whose variance is the mean square of its nonzero entries.
    A smooth is scaled to count as ones. A row's members sum to one, so their columns sum to its effects'.
    """
    if shape.kind == "smooth":
        return Spread(count, np.ones(1), np.zeros(1))
    if shape.kind == "members" and not isinstance(group, Indexed):
        values = group @ np.tile(np.eye(shape.size), (shape.levels, 1))
        values[:, (np.abs(values - 1) < 1e-14).all(axis=0)] = 1.0  # rounding must not pass for a spread
        group = Indexed(np.zeros(len(values), np.intp), values)
    if not isinstance(group, Indexed):
        entries = group.data if is_sparse(group) else group.ravel(order="K")
        used = int(np.count_nonzero(entries)) if is_sparse(group) or not entries.all() else entries.size
        return Spread(count, np.zeros(1), np.array([(count - 1) * (entries @ entries) / max(used, 1)]))
    if group.values is None:
        return Spread(count, np.ones(1), np.zeros(1))
    weights = np.ones(len(group.values)) if frequencies is None else frequencies
    shifted = group.values - group.values[0]
    mean = weights @ shifted / count
    return Spread(count, group.values[0] + mean, weights @ (shifted - mean) ** 2)
