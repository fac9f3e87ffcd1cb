"""From the statistics of the rows to the lead that a path calls for."""

import numpy as np
from scipy import sparse

from quadmix.arrays import Floats, Matrix
from quadmix.linalg.dense_or_sparse import dense, is_sparse
from quadmix.solvers.gaussian.block_lead import BlockLead
from quadmix.solvers.gaussian.sparse_lead import SparseLead, WeightedLead
from quadmix.solvers.layout import rest_basis
from quadmix.solvers.paths import Path, TermShape
from quadmix.solvers.reduction.cross_products import CrossProducts
from quadmix.solvers.reduction.level_projection import Projection, rotated
from quadmix.solvers.sparse.lead_prior import SparseStructure, lead_prior


def sparse_lead(
    products: CrossProducts,
    shapes: tuple[TermShape, ...],
    path: Path,
    bases: tuple[Floats | None, ...],
    precisions: tuple[SparseStructure | None, ...],
    rows: int,
) -> SparseLead:
    """A `SparseLead` from the cross-products: its terms take their `precisions`, and the rest its `bases`."""
    fixed = len(products.others) - sum(shapes[term].levels * shapes[term].size for term in path.rest)
    basis = rest_basis(shapes, path, bases, fixed)
    (lead, cross, others), *parts = (
        own[:3] if basis is None else (own.lead, own.cross @ basis, basis.T @ own.others @ basis)
        for own in (products, *products.parts)
    )
    # Products that cancel between the parts do not under unequal weights.
    pattern = sum((abs(part.lead) for part in products.parts), abs(products.lead)) if parts else products.lead
    prior = lead_prior(pattern, shapes, path, precisions, len(others))
    if not parts:
        return SparseLead(prior, lead, cross, others, rows)
    return WeightedLead(
        prior,
        lead,
        cross,
        others,
        [SparseLead(prior, *part) for part in parts],
        np.array(products.counts),
        rows,
    )


def block_lead(
    projection: Projection,
    mix: Floats | None,
    shapes: tuple[TermShape, ...],
    path: Path,
    bases: tuple[Floats | None, ...],
) -> tuple[BlockLead, Floats | None]:
    """A `BlockLead` from the projection, and its rotation (see `Layout`).

    The dense columns are multiplied by `mix`, and each structured term's by its basis. A lead whose columns
    are then not orthogonal is decomposed again, as Z = U S Vᵀ.
    """
    roots, rest, columns, within, root, rotation = projection.mixed(mix)
    k = rest.shape[1]
    if (basis := rest_basis(shapes, path, bases, len(columns))) is not None:
        rest, within = rest @ basis[:k, : -len(columns)], basis.T @ within @ basis
        root = None if root is None else root @ basis
    if path.rotated and (rotation is None or bases[path.lead[0]] is not None):
        basis = bases[path.lead[0]]
        basis = np.eye(roots.shape[2]) if basis is None else basis
        group = roots[0, 0][:, None] * (basis if rotation is None else rotation.T @ basis)
        roots, rest, columns, residual, further, rotation = rotated(group, rest, columns, root is not None)
        within, root = (
            within + residual,
            None if root is None or further is None else np.vstack([root, further]),
        )
    size = rest.shape[0] * (rest.shape[1] + len(columns))
    # Sparse products repay their overhead only on a large matrix, here one under a sixth full.
    if is_sparse(rest) and size > max(100_000, 6 * (rest.nnz + columns.size)):
        rows: Matrix = sparse.csc_array(sparse.vstack([rest.T, sparse.csr_array(columns)]))
    else:
        rows = np.vstack([dense(rest).T, columns])
    return BlockLead.grouped(roots, rows, within, root), rotation
