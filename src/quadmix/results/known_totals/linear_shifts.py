"""Calibration under the identity link, where the shifts are linear in the coefficients β.

With M the areas' mean design rows, N their populations, H the populations that pairs of areas share, and
ε the errors of the targets t, the shifts d solve (H + Λ) d = N (t + ε − M β), with Λ = N se² / var(M β).
So a calibrated estimate is one more combination of β, plus normal noise, and needs no draws.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from quadmix.arrays import Floats, Ints, Matrix
from quadmix.errors import QuadmixError
from quadmix.linalg.dense_or_sparse import scale_rows
from quadmix.population.shifts import Cause
from quadmix.posterior.interface import Combinations, Posterior
from quadmix.posterior.mixture_quantiles import mixture_quantiles
from quadmix.progress import batches
from quadmix.results.estimates import estimates
from quadmix.results.known_totals.census_margins import CensusMargins
from quadmix.results.known_totals.shifted_cells import Calibration, CellShifts, target_errors
from quadmix.results.prediction.census import CodedCensus
from quadmix.results.prediction.simulation import Simulation

_HELD = 1 << 22  # entries of the combinations at once
_MOST_OTHERS = 3_000  # targets outside the largest margin, whose Schur complement is dense
_NULL = 1e-11  # an eigenvalue this small beside the diagonal marks totals that two margins both give
_TOLERANCE = 1e-10
_QUANTILE_TOL = 1e-8

NewLevels = tuple[pd.Index | None, ...]


class LinearShifts(Calibration):
    """The areas of all margins are numbered in one sequence."""

    def __init__(self, census: CodedCensus, margins: CensusMargins, codes: Ints) -> None:
        super().__init__(census.cells.record, margins)
        targets, cells = margins.targets, census.cells
        self._starts = np.cumsum([0, *map(len, targets)])
        self._people, self._new_levels = np.concatenate(margins.people), cells.new_levels
        self._means = np.concatenate([own.values[:, 0] for own in targets])
        self._se = np.concatenate([own.se[:, 0] for own in targets])
        self._rows = _stacked(
            [
                cells.sums(own % (len(people) + 1), len(people) + 1, census.shares / people[own]).take(
                    slice(-1)
                )
                for own, people in zip(codes.T, margins.people, strict=True)
            ]
        )
        diagonal, soft = self._people.copy(), np.flatnonzero(self._se)
        if len(soft):
            sd = self.record.posterior.moments(self._rows.take(soft))[1]
            diagonal[soft] *= 1 + (self._se[soft] / sd.clip(min=1e-40)) ** 2
        self._diagonal, self._others = diagonal, np.zeros(0, np.intp)
        if len(targets) > 1:
            self._eliminate(CellShifts(self, codes), census.shares)

    def _eliminate(self, cells: CellShifts, shares: Floats) -> None:
        """The areas of the largest margin share no one, so their block is diagonal and goes first."""
        size, largest = len(self._people), int(np.diff(self._starts).argmax())
        shared = sparse.vstack(
            [
                cells.loadings(own + 1, len(people) + 1, shares)[1:]
                for own, people in zip(cells.codes.T, self.margins.people, strict=True)
            ]
        )
        matrix = sparse.csr_array(shared + sparse.diags_array(self._diagonal - shared.diagonal()))
        self._others = others = np.setdiff1d(np.arange(size), np.arange(*self._starts[largest : largest + 2]))
        if len(others) > _MOST_OTHERS:
            raise QuadmixError(
                f"There are {len(others):,} targets outside the largest margin; the limit for this family is "
                f"{_MOST_OTHERS:,}. Calibrate one part of the census at a time."
            )
        self._links = scale_rows(matrix[:, others], ~np.isin(np.arange(size), others) / self._diagonal)
        schur = (matrix[others][:, others] - matrix[others] @ self._links).toarray()
        scale = self._diagonal[others] ** -0.5
        values, vectors = np.linalg.eigh(scale[:, None] * schur * scale)
        root = scale[:, None] * vectors[:, values > _NULL] / np.sqrt(values[values > _NULL])
        self._inverse = root @ root.T

        wanted = self._people * self._means
        miss = np.abs(matrix @ self._solved_for(wanted[:, None])[:, 0] - wanted) / self._people
        if miss.max() > _TOLERANCE * np.abs(self._means).max():
            margin = int(np.searchsorted(self._starts, miss.argmax(), "right")) - 1
            raise self.margins.unmet(Cause.CONTRADICTORY, margin, miss.argmax()[None] - self._starts[margin])

    def _solved_for(self, right: Matrix) -> Matrix:
        """A generalised inverse of H + Λ, times (areas, any). With one margin, sparse columns stay so."""
        if not len(self._others):
            return scale_rows(right, 1 / self._diagonal)
        right = right if isinstance(right, np.ndarray) else right.toarray()
        rest = self._inverse @ (right[self._others] - self._links.T @ right)
        found = right / self._diagonal[:, None] - self._links @ rest
        found[self._others] = rest
        return found

    def _solve(self, simulation: Simulation) -> list[Floats]:
        gaps = self._means[:, None] - simulation.matrix(self._rows, self._new_levels)
        if self._se.any():
            gaps += self._se[:, None] * target_errors(simulation, 0, self._se.shape)
        return np.split(self._solved_for(self._people[:, None] * gaps)[:, None], self._starts[1:-1])

    def estimates(
        self, rows: Combinations, new_levels: NewLevels, loadings: Matrix, probabilities: Floats
    ) -> Floats:
        """(m, 5) for each of the `rows` plus the shifts times its `loadings` (m, areas)."""
        posterior, values = self.record.posterior, np.empty((len(rows), 2 + len(probabilities)))
        for part in batches(len(rows), _HELD / self._width(loadings)):
            combinations, errors = self._combinations(rows.take(part), new_levels, loadings[part])
            noise = np.asarray((errors * errors).sum(axis=1))
            values[part] = (
                _noisy_estimates(posterior, combinations, noise, probabilities)
                if noise.any()
                else estimates(posterior, combinations, probabilities)
            )
        return values

    def shift_estimates(self, probabilities: Floats) -> Floats:
        """(areas, 5) for the shifts alone."""
        nothing = Combinations(np.zeros(self._rows.fixed.shape), (None,) * len(self._rows.groups))
        each = sparse.eye_array(len(nothing), format="csr")
        return self.estimates(nothing, self._new_levels, each, probabilities)

    def covariance(self, rows: Combinations, new_levels: NewLevels, loadings: Matrix) -> Floats:
        """(m, m) the covariance of what `estimates` summarises."""
        combinations, errors = self._combinations(rows, new_levels, loadings)
        return np.asarray(self.record.posterior.covariance(combinations) + errors @ errors.T)

    def _width(self, loadings: Matrix) -> float:
        """About how many entries a combination has."""
        groups = [group for group in self._rows.groups if group is not None]
        if len(self._others):
            return float(len(self._people) + self.record.starts[-1])
        each = sum(np.diff(group.indptr).max() for group in groups) + self._rows.fixed.shape[1] + 1
        return float(min(each * (loadings.nnz / loadings.shape[0] + 1), self.record.starts[-1] + each))

    def _combinations(
        self, rows: Combinations, new_levels: NewLevels, loadings: Matrix
    ) -> tuple[Combinations, Matrix]:
        """The part in β, and the loadings (m, areas) on the targets' standardised errors."""
        gains = scale_rows(self._solved_for(sparse.csr_array(loadings.T)), self._people)
        errors, gains, means = scale_rows(gains, self._se).T, gains.T, self._rows
        offset = gains @ (self._means - (0 if means.offset is None else means.offset))
        groups = []
        for t, (term, own, theirs) in enumerate(
            zip(self.record.terms, rows.groups, means.groups, strict=True)
        ):
            if theirs is None:
                groups.append(own)
                continue
            # A level that the fit lacks is the same unknown in both tables, wherever each has put it.
            first, second = self._new_levels[t], new_levels[t]
            assert first is not None
            theirs = sparse.csr_array(gains @ theirs)
            if own is None or second is None:
                groups.append(-theirs)
                continue
            places = first.get_indexer(second) if len(first) else np.full(len(second), -1)
            places[places < 0] = len(first) + np.arange((places < 0).sum())
            levels = np.append(np.arange(len(term.levels)), len(term.levels) + places)
            columns = term.positions(levels)
            shape = (len(rows), max(theirs.shape[1], columns.max() + 1))
            own = sparse.csr_array(own)
            own = sparse.csr_array((own.data, columns[own.indices], own.indptr), shape=shape)
            groups.append(own - sparse.csr_array((theirs.data, theirs.indices, theirs.indptr), shape=shape))
        shifted = replace(
            rows,
            fixed=rows.fixed - gains @ means.fixed,
            groups=tuple(groups),
            offset=offset + (0 if rows.offset is None else rows.offset),
        )
        return shifted, errors


def _stacked(parts: list[Combinations]) -> Combinations:
    groups = tuple(
        None if own[0] is None else sparse.csr_array(sparse.vstack([*map(sparse.csr_array, own)]))
        for own in zip(*(part.groups for part in parts), strict=True)
    )
    offsets = [part.offset for part in parts if part.offset is not None]
    return Combinations(
        np.vstack([part.fixed for part in parts]), groups, np.concatenate(offsets) if offsets else None
    )


def _noisy_estimates(
    posterior: Posterior, combinations: Combinations, noise: Floats, probabilities: Floats
) -> Floats:
    """As `estimates`, after adding normal noise of a known variance to each combination."""
    mean, sd = posterior.moments(combinations)
    quantiles = np.empty((len(combinations), len(probabilities)))
    for part in batches(len(combinations), 256):
        found = [
            (own.weights, own.mean, own.variance) for own in posterior.components(combinations.take(part))
        ]
        weights, means, variances = map(np.concatenate, zip(*found, strict=True))
        used = np.abs(weights) > _QUANTILE_TOL / len(weights)
        quantiles[part] = mixture_quantiles(
            weights[used],
            means[used],
            variances[used].clip(min=0) + noise[part],
            probabilities,
            _QUANTILE_TOL,
        )[0]
    return np.column_stack([mean, np.sqrt(sd**2 + noise), quantiles])
