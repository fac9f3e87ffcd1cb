"""From statistics and priors to the system that a solver works on."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from quadmix.arrays import Floats, Ints, Matrix
from quadmix.linalg.dense_or_sparse import dense, is_sparse
from quadmix.priors.defaults import DataMoments
from quadmix.priors.distributions import Normal
from quadmix.priors.resolve import ModelPriors
from quadmix.solvers.gaussian.block_lead import BlockLead
from quadmix.solvers.gaussian.sparse_lead import SparseLead, WeightedLead
from quadmix.solvers.paths import Path, Shape
from quadmix.solvers.reduction.cross_products import CrossProducts
from quadmix.solvers.reduction.statistics import Projection, rotated
from quadmix.solvers.sparse.covariance import LeadPrior, LeadTerm, SparseStructure


@dataclass(frozen=True)
class Layout:
    """How the user's coefficients follow from a solver's.

    The fixed effects are (b, 1) = frame @ (the solver's, 1). A term with a basis has the effects
    basis @ (the solver's), and a rotated lead has a further rotation between the two.
    """

    shapes: tuple[Shape, ...]
    path: Path
    bases: tuple[Floats | None, ...]  # for each term (levels, rank)
    rotation: Floats | None  # (the lead's rank, J) with orthonormal columns; the data see nothing outside it
    frame: Floats  # (p + 1, p + 1)
    mean_terms: tuple[int, ...]  # the terms whose group means are the last of the fixed effects
    owners: tuple[int, ...]  # for each term, which of the terms that have scales has its own

    @property
    def scale_starts(self) -> Ints:
        """For each term, where its sds start among the printed scales; and last where the dispersion is."""
        counts = {owner: shape.scale_count for owner, shape in zip(self.owners, self.shapes, strict=True)}
        starts: Ints = np.cumsum([0, *counts.values()])
        return starts[[*self.owners, -1]]

    @property
    def widths(self) -> tuple[int, ...]:
        """How many columns the solver has for each term of the rest."""
        return tuple(self.shapes[term].rank for term in self.path.rest)

    @property
    def lead_size(self) -> int:
        """q: how many effects each of the lead's levels has. A sparse lead counts each effect as a level."""
        return 1 if self.path.sparse else sum(self.shapes[term].size for term in self.path.lead)

    def by_term(self, lead: Matrix) -> dict[int, Matrix]:
        """Split values (q, s, J) of the lead's effects into (s, levels · size) for each of its terms."""
        found, start = {}, 0
        for term in self.path.lead:
            shape = self.shapes[term]
            stop = start + shape.size * (shape.levels if self.path.sparse else 1)
            part = lead[:, :, start:stop] if self.path.sparse else lead[start:stop]
            found[term], start = part.transpose(1, 2, 0).reshape(lead.shape[1], -1), stop + shape.hidden
        return found


def centring(moments: DataMoments, centre: Floats) -> tuple[Floats, Floats]:
    """The working columns [X, −y], centred if X has a constant column to absorb the means.

    Returns their `mix` (p + 2, p + 1), with working columns = [1, X − centre, y − centre] @ mix, and their
    `frame` (p + 1, p + 1), with working columns = [X, −y] @ frame.
    """
    size = len(centre)
    sign = np.append(np.ones(size - 1), -1.0)
    means, frame = np.zeros(size), np.eye(size)
    constant = np.flatnonzero((moments.fixed_sd == 0) & (moments.fixed_mean != 0))
    if len(constant):
        means[: len(moments.fixed_mean)], means[-1] = moments.fixed_mean, moments.y_mean
        means[constant[0]] = 0.0
        frame[constant[0]] -= sign * means / centre[constant[0]]
    return np.vstack([centre - means, np.eye(size)]) * sign, frame


def mix_for(frame: Floats, moments: DataMoments, centre: Floats) -> Floats:
    """The `mix` (p + 2, p + 1) with [1, X − centre, y − centre] @ mix = [X, −y] @ frame, for any frame."""
    mix, centred = centring(moments, centre)
    # The centring frame is the identity but for one row, so its inverse is 2 I − frame.
    return mix @ ((2 * np.eye(len(centred)) - centred) @ frame)


class FixedPrior(NamedTuple):
    """See `prior_rows`."""

    rows: Floats
    flat: Floats
    constant: float


def prior_rows(priors: ModelPriors, frame: Floats) -> FixedPrior:
    """The fixed effects' prior in the working columns.

    Returns (proper priors, p + 1) the rows whose product with (b, 1) is standard normal; (p, flat priors) a
    basis of the flat directions; and the log of the constant that is left once b has been integrated out,

        log |det frame| − Σ log sd + (flat priors) · log(2π) / 2
    """
    proper = np.array([isinstance(prior, Normal) for prior in priors.coefficients], dtype=bool)
    mean, sd = (
        np.array([(p.mean, p.sd) for p in priors.coefficients if isinstance(p, Normal)]).reshape(-1, 2).T
    )
    mixed = priors.mixing @ frame[:-1]
    rows = mixed[proper]
    rows[:, -1] -= mean
    flat: Matrix = np.zeros((len(proper), 0)) if proper.all() else np.linalg.inv(mixed[:, :-1])[:, ~proper]
    constant = np.linalg.slogdet(frame)[1] - np.log(sd).sum() + flat.shape[1] * np.log(2 * np.pi) / 2
    return FixedPrior(rows / sd[:, None], flat, float(constant))


def rest_basis(
    shapes: tuple[Shape, ...], path: Path, bases: tuple[Floats | None, ...], others: int
) -> Matrix | None:
    """The block diagonal basis of the rest's columns and `others` more; None if it is the identity."""
    if all(bases[term] is None for term in path.rest):
        return None
    blocks: list[Matrix] = [
        sparse.identity(shapes[term].rank) if bases[term] is None else bases[term] for term in path.rest
    ]
    return sparse.block_diag([*blocks, sparse.identity(others)]).toarray()


def arrange_sparse(
    products: CrossProducts,
    shapes: tuple[Shape, ...],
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


def lead_prior(
    pattern: Matrix,
    shapes: tuple[Shape, ...],
    path: Path,
    precisions: tuple[SparseStructure | None, ...],
    sides: int,
) -> LeadPrior:
    """The prior of a sparse lead. The independent term with the most levels is to be eliminated first."""
    terms, start = [], 0
    for term in path.lead:
        terms.append(LeadTerm(start, shapes[term].levels, shapes[term].size, precisions[term]))
        start += shapes[term].width
    first = np.zeros(start, dtype=bool)
    if plain := [term for term in terms if term.is_independent]:
        first[max(plain, key=lambda term: term.levels).span] = True
    return LeadPrior(tuple(terms), pattern, first, sides)


def arrange(
    projection: Projection,
    mix: Floats | None,
    shapes: tuple[Shape, ...],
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
