"""One pass over the rows. What it gives can be merged, so chunks and workers each reduce their own.

The lead's columns in level j are factorised as Q_j R_j. Of every other column only its coordinates Q_jᵀ c
are kept, and the cross-products of what is left. For a random intercept these are the level means times
√n_j, and the within-level scatter.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from quadmix.arrays import Floats, Ints, Matrix
from quadmix.design.rows import Indexed, Rows
from quadmix.linalg.dense_or_sparse import (
    cross_product,
    dense,
    in_blocks,
    is_sparse,
    scale_rows,
    side_by_side,
)
from quadmix.linalg.stacks import triangle
from quadmix.progress import batches
from quadmix.solvers.paths import Path, Shape
from quadmix.solvers.reduction.cross_products import CrossProducts
from quadmix.solvers.reduction.rotation import rotate
from quadmix.threads import all_blas_threads

_CHUNK = 16_000_000  # numbers of the dense columns at a time: 128 MB


@dataclass(frozen=True)
class Recipe:
    """How to reduce rows. The dense columns are [1, X − centre, y − centre], times `mix` if there is one."""

    shapes: tuple[Shape, ...]
    path: Path
    centre: Floats  # (p + 1,)
    mix: Floats | None = None
    careful: bool = False  # keep a root of the residuals' cross-products, at the cost of dense columns
    sigmas: int = 0  # the levels whose rows are kept apart, as each has a sigma. The lead is then sparse.


class Projection(NamedTuple):
    """The k columns of the rest and the c dense ones, projected on the lead's J levels of q effects."""

    roots: Floats  # (q, q, J) the R_j
    rest: Matrix  # (q J, k) coordinates; effect a of level j is number a J + j
    columns: Floats  # (c, q J) the same for the dense columns
    within: Floats  # (k + c, k + c) W, the cross-products of the residuals
    root: Floats | None  # rows whose cross-products are `within`
    rotation: Floats | None = None  # (the lead's columns, J) its right singular vectors, if it is a matrix

    def mixed(self, mix: Floats | None) -> "Projection":
        """The projection of the dense columns times `mix`."""
        if mix is None:
            return self
        k = self.rest.shape[1]
        within = np.hstack([self.within[:, :k], self.within[:, k:] @ mix])
        within = np.vstack([within[:k], mix.T @ within[k:]])
        return self._replace(columns=mix.T @ self.columns, within=within, root=None)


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
    size = _CHUNK // (len(rows.fixed.names) + 2 + rest * recipe.careful)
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
        (CrossProducts.total if isinstance(projections[0], CrossProducts) else _merged)(projections),
        sum(part.count for part in parts),
        sum(part.log_precision for part in parts),
        np.sum([part.plain for part in parts], axis=0),
        spreads,
        all(part.binary for part in parts),
    )


def _merged(projections: list[Projection]) -> Projection:
    """The projection of all the parts' rows.

    Each level's (R_j, coordinates) is itself q rows, so those of all the parts are stacked and projected
    again. The scatter W is that of this projection plus the parts' own.
    """
    size, _, levels = projections[0].roots.shape
    codes = np.tile(np.arange(levels), size * len(projections))
    effects = [np.concatenate([p.roots[:, b].ravel() for p in projections]) for b in range(size)]
    rests, columns = [p.rest for p in projections], np.hstack([p.columns for p in projections])
    rest = sparse.vstack([*map(sparse.csr_array, rests)]) if any(map(is_sparse, rests)) else np.vstack(rests)
    roots = [p.root for p in projections if p.root is not None]
    joined = project(codes, levels, list(effects), None, rest, columns, bool(roots))
    if joined.root is not None:
        joined = joined._replace(root=triangle(np.vstack([joined.root, *roots])))
    return joined._replace(within=joined.within + sum(p.within for p in projections))


def rotated(group: Matrix, rest: Matrix, columns: Floats, careful: bool) -> Projection:
    """The projection of the rest (n, k) and the dense columns (c, n) on a group that is any matrix."""
    values, rotation, coordinates, residual = rotate(group, rest, columns)
    k, root = rest.shape[1], triangle(residual) if careful else None
    return Projection(
        values[None, None], coordinates[:, :k], coordinates[:, k:].T, residual.T @ residual, root, rotation
    )


def term_matrix(group: Indexed | Matrix, levels: int) -> Matrix:
    """A term's (n, levels · size) matrix."""
    if not isinstance(group, Indexed):
        return group
    values = np.ones((len(group.codes), 1)) if group.values is None else group.values
    return in_blocks(values, group.codes, levels)


def side_by_side_terms(rows: Rows, terms: tuple[int, ...], shapes: tuple[Shape, ...]) -> Matrix:
    """The matrices of some terms, one after another, with columns of zeros for hidden effects."""
    matrices = []
    for term in terms:
        matrices.append(term_matrix(rows.groups[term], shapes[term].levels))
        if hidden := shapes[term].hidden:
            matrices.append(sparse.csr_array((len(rows), hidden)))
    if any(map(is_sparse, matrices)) and any(shapes[term].kind == "smooth" for term in terms):
        matrices = [*map(sparse.csr_array, matrices)]  # or its few dense columns would make all dense
    return side_by_side(matrices) if matrices else np.zeros((len(rows), 0))


def effect_columns(rows: Rows, terms: tuple[int, ...]) -> list[Floats | None]:
    """The q columns of values of some terms on one factor; None stands for ones."""
    groups = [rows.groups[term] for term in terms]
    return [column for group in groups for column in ([None] if group.values is None else group.values.T)]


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
        plain = _gram(columns, frequencies)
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
            codes, levels, effect_columns(rows, path.lead), weights, rest, columns, recipe.careful
        )
    else:
        root = None if weights is None else np.sqrt(weights)
        weighted = columns if root is None else columns * root
        with all_blas_threads(lead.size * min(lead.shape)):
            projection = rotated(scale_rows(lead, root), scale_rows(rest, root), weighted, recipe.careful)
    if plain is None and isinstance(projection, CrossProducts):
        plain = projection.others[-len(columns) :, -len(columns) :]
    elif plain is None:
        assert isinstance(projection, Projection)
        plain = projection.within[-len(columns) :, -len(columns) :] + _gram(projection.columns, None)

    count = float(len(rows) if frequencies is None else frequencies.sum())
    spreads = tuple(_spread(*pair, frequencies, count) for pair in zip(rows.groups, shapes, strict=True))
    assert rows.y is not None
    binary = rows.y[0] in (0, 1) and bool(((rows.y == 0) | (rows.y == 1)).all())
    return Statistics(projection, count, log_precision, plain, spreads, binary)


def _gram(columns: Floats, weights: Floats | None) -> Floats:
    """C diag(weights) Cᵀ for columns C (c, n): (c, c)."""
    columns = columns if weights is None else columns * np.sqrt(weights)
    if len(columns) > 16 or columns.shape[1] < 30_000:
        with all_blas_threads(columns.size * len(columns)):
            return columns @ columns.T
    # BLAS multiplies a few long rows faster one at a time.
    gram = np.empty((len(columns), len(columns)))
    for number, column in enumerate(columns):
        gram[number, number:] = gram[number:, number] = columns[number:] @ column
    return gram


def _spread(group: Indexed | Matrix, shape: Shape, frequencies: Floats | None, count: float) -> Spread:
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


def _times(first: Floats | None, second: Floats | None) -> Floats | None:
    return first if second is None else second if first is None else first * second


def project(
    codes: Ints,
    levels: int,
    effects: list[Floats | None],
    weights: Floats | None,
    rest: Matrix,
    columns: Floats,
    careful: bool,
) -> Projection:
    """A weighted QR factorisation in every level at once, by modified Gram–Schmidt.

    With Z_j = Q_j R_j the lead's columns in level j and C = [rest, columnsᵀ], it gives R_j, M_j = Q_jᵀ C_j
    and W = Σ_j (C_j − Q_j M_j)ᵀ (C_j − Q_j M_j). The dense columns' residuals are taken before their
    cross-products, which keeps W free of cancellation. The rest's block is the difference Cᵀ C − Mᵀ M, which
    keeps it sparse, unless `careful`.

    `codes` (n,) are the rows' levels, `effects` are q columns (n,) with None for ones, and `rest` is (n, k).
    `columns` (c, n) may be overwritten by its residuals.
    """
    size, count, k = len(effects), columns.shape[1], rest.shape[1]
    if careful:
        columns = np.vstack([dense(rest).T, columns])
    roots, coordinates = np.zeros((size, size, levels)), np.empty((len(columns), size, levels))
    pointers, scratch = np.arange(count + 1), np.empty(count)
    # For each effect: its orthogonalised values, their norm in each level, and the sum over levels.
    basis: list[tuple[Floats | None, Floats, Matrix]] = []

    def sweep(column: Floats, direction: Floats | None, norm: Floats, sums: Matrix) -> Floats:
        """Subtract a column's projection on `direction` in each level, in place. Returns (J,) coordinates."""
        coefficient: Floats = sums @ column / np.where(norm > 0, norm**2, np.inf)
        np.take(coefficient, codes, out=scratch, mode="clip")
        column -= scratch if direction is None else np.multiply(scratch, direction, out=scratch)
        return coefficient * norm

    def summing(values: Floats | None) -> Matrix:
        data = np.ones(count) if values is None else np.ascontiguousarray(values)
        return sparse.csc_array((data, codes, pointers), shape=(levels, count))

    for a, effect in enumerate(effects):
        if a:
            effect = np.ones(count) if effect is None else effect.copy()
            for _ in range(2):  # the second sweep restores the orthogonality that rounding took
                roots[:a, a] += [sweep(effect, *earlier) for earlier in basis]
        sums = summing(_times(effect, weights))
        squares = sums @ (np.ones(count) if effect is None else effect)
        # A residual under 1e-13 of the projected part's norm is rounding: the level has no such direction.
        roots[a, a] = np.sqrt(squares * (squares > 1e-26 * (roots[:a, a] ** 2).sum(axis=0)))
        basis.append((effect, roots[a, a], sums))
        coordinates[:, a] = [sweep(column, *basis[a]) for column in columns]

    within, flat = _gram(columns, weights), coordinates.reshape(len(columns), -1)
    if careful:
        root = triangle((columns if weights is None else columns * np.sqrt(weights)).T)
        return Projection(roots, flat[:k].T, flat[k:], within, root)
    projected: Matrix = np.zeros((size * levels, rest.shape[1]))
    if k:
        rest = rest.tocsr() if is_sparse(rest) else rest
        weighted = scale_rows(rest, weights)
        blocks = [
            scale_rows(cross_product(sums.T, rest), 1 / np.where(norm > 0, norm, np.inf))
            for _, norm, sums in basis
        ]
        if blocks:
            projected = sparse.csr_array(sparse.vstack(blocks)) if is_sparse(blocks[0]) else np.vstack(blocks)
        cross = weighted.T @ columns.T
        within = np.block(
            [
                [dense(cross_product(weighted, rest)) - dense(projected.T @ projected), cross],
                [cross.T, within],
            ]
        )
    return Projection(roots, projected, flat, within, None)
