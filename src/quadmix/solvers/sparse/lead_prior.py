"""The prior precision of a sparse lead's effects. Added to the data's, it gives their covariance."""

from dataclasses import dataclass
from functools import cached_property
from typing import Generic, TypeAlias, TypeVar

import numpy as np
from scipy import sparse

from quadmix.arrays import Bools, Floats, Matrix
from quadmix.linalg.factor import Factor
from quadmix.linalg.fronts import Fronts
from quadmix.linalg.stacks import EPS, diagonals, invert_upper, nodes_first
from quadmix.priors.structures.autoregression import Autoregression, Steps
from quadmix.priors.structures.intrinsic import Precision
from quadmix.solvers.paths import Path, TermShape
from quadmix.solvers.sparse.autoregressive_prior import AutoregressivePrior
from quadmix.solvers.sparse.covariance import SelectedCovariance

SparseStructure: TypeAlias = Precision | Autoregression
Kind = TypeVar("Kind", bound=SparseStructure, covariant=True)
_RIDGE = 0.3  # solvers count 10 EPS for a unit of `loss`, and a diagonal entry is rounded three times
_LEAST = 1e-30  # keeps a system that rounding has made singular from dividing by zero


@dataclass(frozen=True)
class LeadTerm(Generic[Kind]):
    """Effect e of level j is variable `start + j · size + e`."""

    start: int
    levels: int
    size: int
    structure: Kind | None

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.levels * self.size)

    @property
    def is_independent(self) -> bool:
        """Whether its levels are, given any hidden effects."""
        return self.structure is None or (
            isinstance(self.structure, Autoregression) and self.structure.lags is None
        )


class LeadPrior:
    """The prior of the n effects in a sparse lead, and the pattern that it shares with the data."""

    def __init__(
        self, whole: tuple[LeadTerm[SparseStructure], ...], pattern: Matrix, first: Bools, sides: int
    ) -> None:
        """`pattern` (n, n) is that of the data's cross-products. See `Fronts` for the other arguments."""
        self.terms, size = whole, pattern.shape[0]
        # A term with a rho is a regression, and its hidden effects are a term of constant precision.
        self._regressed: dict[int, AutoregressivePrior] = {}
        self._constant: list[LeadTerm[Precision]] = []
        for number, own in enumerate(whole):
            if not isinstance(own.structure, Autoregression):
                self._constant.append(LeadTerm(own.start, own.levels, own.size, own.structure))
                continue
            self._regressed[number] = AutoregressivePrior(own.start, own.structure)
            if hidden := own.structure.hidden:
                self._constant.append(LeadTerm(own.span.stop, len(hidden), 1, hidden))
        terms = self._constant
        # Each entry of the prior's lower triangle is a constant times one entry of its term's (Λ Λᵀ)⁻¹.
        rows, columns, constants, kinds = ([np.zeros(0, np.intp)] for _ in range(4))
        count = 0
        for term in terms:
            among = sparse.identity(term.levels) if term.structure is None else term.structure.matrix
            lower = sparse.tril(among, format="coo")
            for a, b in zip(*np.tril_indices(term.size), strict=True):
                rows.append(term.start + lower.row * term.size + a)
                columns.append(term.start + lower.col * term.size + b)
                constants.append(lower.data)
                kinds.append(np.full(lower.nnz, count + a * term.size + b))
            count += term.size**2
        row, column = np.concatenate(rows), np.concatenate(columns)
        of_prior = sparse.csr_array((np.ones(len(row), dtype=bool), (row, column)), shape=pattern.shape)
        of_prior = sum((regressed.pattern(size) for regressed in self._regressed.values()), of_prior)
        self._structured = [number for number, term in enumerate(terms) if term.structure is not None]
        parts = [(terms[n].span, s) for n in self._structured if (s := terms[n].structure)]
        self._variances = [structure.variances for _, structure in parts]
        self._diagonals = [structure.diagonal for _, structure in parts]
        self._constraints = np.zeros((size, sum(map(len, self._variances))))
        stop = 0
        for span, structure in parts:
            stop += len(structure.variances)
            self._constraints[span, stop - len(structure.variances) : stop] = structure.constraints.toarray()
        self.fronts = Fronts(pattern.astype(bool) + of_prior + of_prior.T, first, sides + stop)
        self._places, self._kinds = self.fronts.places(row, column), np.concatenate(kinds)
        self._constants = np.concatenate(constants)[:, None]
        self._regressed_places = [regressed.places(self.fronts) for regressed in self._regressed.values()]

    @property
    def footprint(self) -> int:
        """Roughly how many numbers a covariance takes to make, for each node."""
        return self.fronts.footprint + 3 * self._constraints.size

    @cached_property
    def is_rough(self) -> bool:
        """Whether a structure's rounding could show at the finest default `tol`."""
        return any(term.structure is not None and term.structure.rounding > 1e-9 for term in self._constant)

    def _split(self, roots: list[Floats]) -> tuple[list[Floats], list[tuple[AutoregressivePrior, Steps]]]:
        """The roots of the terms of constant precision, and the regressions at these nodes."""
        constant, steps = [], []
        for number, root in enumerate(roots):
            if (regressed := self._regressed.get(number)) is None:
                constant.append(root)
                continue
            steps.append((regressed, own := regressed.structure.steps(root)))
            constant += [own.hidden_root] * (regressed.structure.hidden is not None)
        return constant, steps

    def times(self, roots: list[Floats], effects: Floats) -> Floats:
        """The prior precision times effects (n, any, N): see `Precision.times`."""
        product, (roots, regressions) = np.zeros(effects.shape), self._split(roots)
        for term, root in zip(self._constant, roots, strict=True):
            part = effects[term.span]
            if term.structure is not None:
                part = term.structure.times(part.reshape(len(part), -1)).reshape(part.shape)
            precision = np.linalg.inv(root @ root.swapaxes(1, 2)) if term.size > 1 else root**-2
            by_level = part.reshape(term.levels, term.size, *part.shape[1:])
            product[term.span] = np.einsum("nab,jbkn->jakn", precision, by_level).reshape(part.shape)
        for regressed, steps in regressions:
            regressed.add_times(steps, effects, product)
        return product

    def covariance(self, store: Floats, roots: list[Floats]) -> SelectedCovariance:
        """Add the prior to the (entries + 1, N) store of the data's cross-products, and factorise it.

        `roots` has each term's (N, q, q) lower triangular Λ, the root of its covariance over σ²; or
        the row that `Autoregression` describes.
        """
        count, size = store.shape[1], self.fronts.size
        precisions, log_determinant = [np.zeros((0, count))], np.zeros(count)
        doubtful, free = np.zeros(count, dtype=bool), np.zeros(count)
        widest = max((float(np.square(root).sum(axis=(1, 2)).max()) for root in roots), default=0.0)
        roots, regressions = self._split(roots)
        for term, root in zip(self._constant, roots, strict=True):
            inverse = invert_upper(root.swapaxes(1, 2)) if term.size > 1 else 1 / root
            precisions.append((inverse @ inverse.swapaxes(1, 2)).reshape(count, -1).T)
            structure, log_scale = term.structure, 2 * np.log(diagonals(root)).sum(axis=1)
            log_determinant += term.levels * log_scale
            if structure is not None:
                log_determinant -= len(structure.variances) * log_scale + structure.log_determinant
                # Against the precision that the data and the prior give a smooth curve of size λ.
                informed = store.take(self.fronts.diagonal[term.span], axis=0) * root[:, 0, 0] ** 2
                doubtful |= structure.rounding > 0.2 * (1 + informed.sum(axis=0))
                # A second-order walk has about this many effective parameters, and other structures fewer.
                free += np.sqrt(np.sqrt(informed / (informed + structure.diagonal[:, None]))).sum(axis=0)
        for (regressed, steps), places in zip(regressions, self._regressed_places, strict=True):
            log_determinant += regressed.add_precision(steps, places, store)
        # No pivot is under the prior's least precision, so within this ratio none can be lost.
        definite = (
            not self.is_rough and widest * store.take(self.fronts.diagonal, axis=0).max(initial=0.0) < 1e8
        )
        store[self._places] += np.concatenate(precisions).take(self._kinds, axis=0) * self._constants
        factor = (
            Factor.of_definite(self.fronts, store) if definite else Factor.of(self.fronts, store, doubtful)
        )
        log_determinant += factor.log_determinant
        if not self._structured:
            return SelectedCovariance(
                factor, np.zeros((count, size, 0)), np.zeros((count, 0)), log_determinant, factor.loss
            )

        # Along a smooth curve the rounding of many levels adds up, which no single pivot shows. It acts as a
        # ridge EPS · d on the prior's diagonal d. That moves a variance by about dᵀ A⁻¹ d / Σ d of itself,
        # and the log determinant by that for each effective parameter. The means move by √(dᵀ A⁻¹ d)
        # sds, but `SparseEffects.refined` mends them unless the jittered ridge rivals the precision.
        ridge, reach = np.zeros((size, 1, count)), np.zeros(count)
        for number, diagonal in zip(self._structured, self._diagonals, strict=True):
            ridge[self._constant[number].span, 0] = diagonal[:, None] / roots[number][:, 0, 0]
            reach += diagonal.sum()
        right = np.concatenate([np.repeat(self._constraints[:, :, None], count, axis=2), ridge], 1)
        white = nodes_first(factor.forward(right))
        moved = (white[:, :, -1] ** 2).sum(axis=1)
        unmended = 16 * np.sqrt(moved) * np.minimum(30 * EPS * moved / reach, 1.0) ** 5
        loss = np.maximum(factor.loss, moved / reach * (1 + free / 4) * _RIDGE + unmended)
        variances = np.hstack(
            [roots[n][:, 0] ** 2 * v for n, v in zip(self._structured, self._variances, strict=True)]
        )
        directions, upper = np.linalg.qr(white[:, :, :-1])
        # Each constraint is put in units of its own sd, as two structures' scales may lie far apart.
        units = np.sqrt((upper**2).sum(axis=1) + np.abs(variances))
        upper /= units[:, None]
        inner = upper.swapaxes(1, 2) @ upper
        diagonals(inner)[...] += variances / units**2
        values, vectors = np.linalg.eigh(inner)
        values = np.where(np.abs(values) > _LEAST, values, _LEAST)
        turned = upper @ vectors
        change, turn = np.linalg.eigh(-turned / values[:, None] @ turned.swapaxes(1, 2))
        change[:, : np.count_nonzero(variances[0] == 0)] = -1.0
        log_determinant += np.log(np.abs(values) * units**2).sum(axis=1)
        return SelectedCovariance(factor, directions @ turn, change.clip(min=-1.0), log_determinant, loss)


def lead_prior(
    pattern: Matrix,
    shapes: tuple[TermShape, ...],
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
