"""Sufficient statistics of Gaussian rows, in terms of the user's coefficients and of no path or solver."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from quadmix.arrays import Floats, Ints, Matrix
from quadmix.linalg.dense_or_sparse import dense
from quadmix.linalg.stacks import triangle
from quadmix.solvers.paths import Path, TermShape
from quadmix.solvers.reduction.cross_products import CrossProducts
from quadmix.solvers.reduction.level_projection import Projection, project, rotated
from quadmix.solvers.reduction.statistics import Statistics


@dataclass(frozen=True)
class Sums:
    """The part of `Statistics` that the likelihood needs."""

    projection: Projection | CrossProducts
    count: float
    log_precision: float


@dataclass(frozen=True)
class EquivalentRows:
    """The weighted residual sum of squares is |rows @ v|² + vᵀ products v.

    v holds every term's effects, level by level with any hidden ones last, and then (β, 1). The fixed
    effects are (b, 1) = frame @ (β, 1), which keeps the digits of columns that lie far from zero.
    """

    rows: Matrix  # (any, len(v)) CSR
    products: Matrix  # (len(v), len(v)) CSR
    root: Matrix | None  # CSR rows whose cross-products are `products`, where those lose too many digits
    frame: Floats  # (p + 1, p + 1)
    count: float  # of the original rows, with their frequencies
    log_precision: float  # the sum over them of log(weight), or of −log(se²)
    # Where each level of a factor has a sigma: the `products` of each level's rows, and their count.
    parts: tuple[Matrix, ...] = ()
    counts: tuple[float, ...] = ()

    @classmethod
    def of(
        cls,
        statistics: Statistics,
        mix: Floats | None,
        frame: Floats,
        shapes: tuple[TermShape, ...],
        path: Path,
    ) -> "EquivalentRows":
        """Restate a path's statistics: each level's [R_j, M_j] gives q `rows`, and W gives `products`.

        A sparse lead has `products` alone. The lead must be on factors, and the dense columns times `mix`
        must be the working columns of `frame`.
        """
        projection, (lead, others) = statistics.projection.mixed(mix), _places(shapes, path, len(frame))
        place = sparse.csr_array(sparse.identity(lead.size + len(others)))
        if isinstance(projection, CrossProducts):
            order = place[np.append(lead, others)]
            products, *parts = (
                sparse.csr_array(order.T @ _whole(own) @ order) for own in (projection, *projection.parts)
            )
            totals = statistics.count, statistics.log_precision
            return cls(place[:0], products, None, frame, *totals, tuple(parts), projection.counts)
        roots, rest, columns, within, root, _ = projection
        a, b, level = np.nonzero(roots)
        on_lead = sparse.csr_array(
            (roots[a, b, level], (a * lead.shape[1] + level, b * lead.shape[1] + level)),
            shape=(lead.size,) * 2,
        )
        rows = sparse.hstack([on_lead, sparse.csr_array(rest), sparse.csr_array(columns.T)], format="csr")
        return cls(
            sparse.csr_array(rows @ place[np.append(lead, others)]),
            sparse.csr_array(place[others].T @ sparse.csr_array(within) @ place[others]),
            None if root is None else sparse.csr_array(root) @ place[others],
            frame,
            statistics.count,
            statistics.log_precision,
        )

    def sums(self, shapes: tuple[TermShape, ...], path: Path) -> Sums:
        """The statistics for `path` on the working columns, by reducing `rows` as if they were data.

        `products` is added to the scatter within levels, so a lead on one factor must have no part in it.
        """
        lead, others = _places(shapes, path, len(self.frame))
        if path.sparse:
            if self.parts:
                cross = CrossProducts.of_levels(
                    [_split(own, lead[0], others) for own in self.parts], self.counts
                )
            else:
                cross = _split(sparse.csr_array(self.rows.T @ self.rows + self.products), lead[0], others)
            return Sums(cross, self.count, self.log_precision)
        if self.products[lead.ravel()].count_nonzero():
            raise ValueError(f"its statistics do not suit the method {path.method!r}")
        k, square_root = len(others) - len(self.frame), self.root is not None
        rest, columns = self.rows[:, others[:k]], dense(self.rows[:, others[k:]].T)
        rest = dense(rest) if 4 * rest.nnz > rest.shape[0] * k else rest  # BLAS is faster on full rows
        on_lead = self.rows[:, lead.ravel()].tocoo()
        effect, level = np.divmod(on_lead.col, max(lead.shape[1], 1))
        codes, effects = np.zeros(on_lead.shape[0], np.intp), np.zeros((len(lead), on_lead.shape[0]))
        codes[on_lead.row], effects[effect, on_lead.row] = level, on_lead.data
        # The lead is a factor if each row touches one level; otherwise it is decomposed as a matrix.
        if (codes[on_lead.row] == level).all():
            found = project(codes, lead.shape[1], list(effects), None, rest, columns, square_root)
        else:
            found = rotated(on_lead.toarray(), rest, columns, square_root)
        found = found._replace(within=found.within + dense(self.products[others][:, others]))
        if self.root is not None and found.root is not None:
            found = found._replace(root=triangle(np.vstack([found.root, dense(self.root[:, others])])))
        return Sums(found, self.count, self.log_precision)


def _whole(products: CrossProducts) -> Matrix:
    """The cross-products of the lead's columns and then the others, as one sparse matrix."""
    cross = sparse.csr_array(products.cross)
    blocks: Matrix = [[products.lead, cross], [cross.T, sparse.csr_array(products.others)]]
    return sparse.bmat(blocks)


def _split(products: Matrix, lead: Ints, others: Ints) -> CrossProducts:
    """The inverse of `_whole`, where the columns stand at these places."""
    on_lead, on_others = products[:, lead], dense(products[:, others])
    return CrossProducts(on_lead[lead], on_others[lead], on_others[others])


def _places(shapes: tuple[TermShape, ...], path: Path, fixed: int) -> tuple[Ints, Ints]:
    """Indices into v: (q, J) of the lead's effects, and (k + fixed,) of the rest's and the fixed columns."""
    starts = np.cumsum([0, *(shape.width for shape in shapes), fixed])
    spans = [np.arange(start, stop) for start, stop in pairwise(starts)]
    lead = [spans[term].reshape(-1, shapes[term].size).T for term in path.lead]
    if path.sparse:
        lead = [np.concatenate([np.arange(0), *(spans[term] for term in path.lead)])[None]]
    return (
        np.vstack(lead) if lead else np.zeros((0, 0), np.intp),
        np.concatenate([spans[term] for term in (*path.rest, -1)]),
    )
