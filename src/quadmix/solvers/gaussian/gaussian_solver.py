"""The Gaussian model at a node: the lead, then the rest, then the fixed effects are integrated out."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from quadmix.arrays import Floats, Ints, Matrix
from quadmix.integration.line_search import climb
from quadmix.integration.target import Nodes, Values
from quadmix.progress import batches, report
from quadmix.solvers.conditional import Conditional, OnScaleSpace
from quadmix.solvers.gaussian.fixed_effects import Curve, FixedBlock
from quadmix.solvers.gaussian.lead import Lead, joint_root
from quadmix.solvers.gaussian.rest import Remainder, by_cholesky, by_rotations, by_spectrum
from quadmix.solvers.linalg import BLOCK, CACHED, EPS, diagonals, is_sparse
from quadmix.solvers.paths import Path

_CACHED_SPECTRA = 60_000_000  # numbers


class _Batch(NamedTuple):
    nodes: Ints
    lead_root: Floats  # (1 or N, q, q)
    remainder: Remainder
    log_determinant: Floats  # (N,) of the lead and the rest
    loss: Floats  # (N,)
    sizes: Floats  # (N, p + 1) at which the remainder's diagonal was rounded


@dataclass(frozen=True)
class GaussianSolver(OnScaleSpace):
    """A `Solver` on the columns [rest, X, −y], so that the residual is their product with (β, 1)."""

    path: Path
    lead: Lead
    widths: tuple[int, ...]  # the columns of each term of the rest
    norms: Floats  # (k,) the squared norms of those columns
    prior: Floats  # see `FixedBlock`
    count: float
    constant: float  # the part of the log density that no scale changes

    @property
    def budget(self) -> int:
        width, fixed = len(self.lead.within), self.prior.shape[1]
        cubic = width**3 / (10 if self.path.spectral and self.has_inner else 1) + 30 * fixed**3
        cubic += 0 if self.lead.root is None else 10 * width**2 * (2 * width + self.lead.rows.shape[1])
        return int(np.clip(2e12 / (cubic + 200 * self.lead.roots.size + 4e6), 4096, 300_000))

    @property
    def _freedom(self) -> float:
        return float(self.count - (self.prior.shape[1] - 1))

    @cached_property
    def _spectra(self) -> dict[float, tuple[Matrix, Matrix]]:
        return {}

    def sketch(self, points: Floats) -> Floats:
        return self._values(points, exact=False).log_density

    def evaluate(self, points: Floats) -> Values:
        return self._values(points, exact=True)

    def line(self, state: Floats, inner: Floats) -> Floats:
        size = self.prior.shape[1] - 1
        density = np.empty(inner.shape)
        for rows in batches(len(state), 2 * CACHED / (inner.shape[1] * (size + 1))):
            density[rows] = self._along(*self._unpacked(state[rows]), inner[rows])
        return density

    def conditionals(self, nodes: Nodes) -> Iterator[Conditional]:
        logs = self.space.log_scales(nodes.points)[0]
        roots = self.space.roots(nodes.points, logs)[0]
        sigma = np.exp(nodes.inner + self._log_sigma(logs)[:, None])
        each = (self.lead.rows.nnz if is_sparse(self.lead.rows) else self.lead.rows.size) + nodes.inner.shape[
            1
        ] * self.prior.shape[1]
        for batch in self._batches(roots, len(nodes), each, "Coefficients"):
            index = batch.nodes
            if self.has_inner:
                curve, both = self._diagonalised(batch, logs[index], nodes.centre[index])
                z_mean, z_variance = curve.coordinates(nodes.inner[index])
            else:
                reference = self._log_sigma(logs[index])
                block = FixedBlock.factorise(batch.remainder.schur, batch.sizes, self.prior, reference)
                both = np.roll(block.whitening, 1, axis=2)
                z_mean, z_variance = (
                    np.full((len(index), 1, len(both[0]) - 1), value) for value in (0.0, 1.0)
                )
            root, variance, load = batch.remainder.gaussian()
            both = np.concatenate([load @ both, both], axis=1)
            yield Conditional(
                index,
                nodes.weights[index],
                sigma[index],
                [root[index] for root in roots],
                self.lead.effects(batch.lead_root),
                both[:, :, 0],
                both[:, :, 1:],
                z_mean,
                z_variance,
                root,
                variance,
            )

    def _diagonalised(self, batch: _Batch, logs: Floats, centre: Floats) -> tuple[Curve, Floats]:
        known = [self.memory.get(row.tobytes()) for row in logs] if self.memory else [None]
        if any(one is None for one in known):
            return FixedBlock.factorise(batch.remainder.schur, batch.sizes, self.prior, centre).diagonalised()
        states, bases = map(np.array, zip(*known, strict=True))
        return self._unpacked(states)[1], bases

    def _unpacked(self, state: Floats) -> tuple[Floats, Curve, Floats]:
        size = self.prior.shape[1] - 1
        level, *curve, logs = np.split(state, np.cumsum([1, 1, 1, 1, size, size]), axis=1)
        return level, Curve(*curve), logs

    def whitening(self, node: Nodes) -> Floats:
        """The change of fixed columns that makes them orthogonal at a node, and y a residual."""
        logs = self.space.log_scales(node.points)[0]
        batch = next(self._batches(self.space.roots(node.points, logs)[0], 1, 0, ""))
        reference = node.centre + self._log_sigma(logs)
        block = FixedBlock.factorise(batch.remainder.schur, batch.sizes, self.prior, reference)
        change: Floats = block.whitening[0]
        return change

    def _log_sigma(self, logs: Floats) -> Floats:
        return np.zeros(len(logs)) if self.space.priors.sigma is None else logs[:, -1]

    def _batches(self, roots: list[Floats], count: int, each: int, label: str) -> Iterator[_Batch]:
        """Eliminate the lead and the rest. `each` is how many numbers the caller makes for every lead."""
        lead_root, k = joint_root([roots[term] for term in self.path.lead], count), len(self.norms)
        width = len(self.lead.within)
        groups, shared = [np.arange(count)], False
        if k and self.path.lead and (self.path.spectral or k > 30):
            keys = lead_root.reshape(count, -1)
            order = np.lexsort(keys.T)
            splits = np.flatnonzero(np.diff(keys[order], axis=0).any(axis=1)) + 1
            # A batch for each value of the lead's scales must save more than its own overhead.
            saved = (count / (len(splits) + 1) - 1) * width**2 * max(self.lead.roots.size, 30)
            if shared := count >= 3 * (len(splits) + 1) and (self.path.spectral or saved > 4e6):
                groups = np.split(order, splits)
        careful = self.lead.root is not None
        spectral = shared and self.path.spectral and not careful
        most = BLOCK / (width * (width - k) if spectral else 4 * width**2 + (0 if shared else each))
        if careful:
            most = min(most, BLOCK / (width * (2 * width + self.lead.rows.shape[1])))
        if not shared:
            most = min(most, 2 * CACHED / (self.lead.roots.size + 1) + 1)
        done = 0
        for group in groups:
            for rows in batches(len(group), most):
                report(label, done, count)
                index = group[rows]
                done += len(index)
                if not shared or rows.start == 0:
                    own = lead_root[index[:1] if shared else index]
                    sums, log_determinant, loss = (
                        self.lead.eliminate_rows if careful else self.lead.eliminate
                    )(own)
                rest = [roots[term][index] for term in self.path.rest]
                if spectral:
                    remainder = by_spectrum(
                        sums[0], self._spectrum(own, sums[0]), rest[0][:, 0, 0], self.norms
                    )
                else:
                    remainder = (by_rotations if careful else by_cholesky)(
                        sums, rest, list(self.widths), self.norms
                    )
                sizes = diagonals(remainder.schur) if careful else diagonals(sums)[:, k:] * loss[:, None]
                yield _Batch(
                    index,
                    own,
                    remainder,
                    log_determinant + remainder.log_determinant,
                    remainder.loss + loss,
                    sizes + remainder.spill,
                )

    def _spectrum(self, lead_root: Floats, sums: Floats) -> tuple[Floats, Floats]:
        key, k = float(lead_root[0, 0, 0]), len(self.norms)
        spectrum = self._spectra.get(key) or np.linalg.eigh(sums[:k, :k])
        if len(self._spectra) * k**2 < _CACHED_SPECTRA:
            self._spectra[key] = spectrum
        return spectrum

    def _values(self, points: Floats, exact: bool) -> Values:
        logs, jacobian = self.space.log_scales(points)
        roots, base = self.space.roots(points, logs)
        base = base + jacobian + self.constant
        parts, indices, waiting = [], [], []
        for batch in self._batches(roots, len(points), 0, "Integrating" if exact else "Finding the mode"):
            waiting.append(
                (batch.nodes, batch.remainder.schur, batch.sizes, batch.log_determinant, batch.loss)
            )
            indices.append(batch.nodes)
            # The fixed block is small, so many batches go through it together.
            if sum(part[1].size for part in waiting) > BLOCK / 8 or sum(map(len, indices)) == len(points):
                index, schur, sizes, log_determinant, loss = map(np.concatenate, zip(*waiting, strict=True))
                parts.append(
                    self._finish(schur, sizes, base[index] - log_determinant / 2, logs[index], loss, exact)
                )
                waiting = []
        if len(indices) == 1:
            return parts[0]
        order = np.argsort(np.concatenate(indices))
        return Values(*(field[order] for field in Values.join(parts)))

    def _finish(
        self, schur: Floats, sizes: Floats, base: Floats, logs: Floats, loss: Floats, exact: bool
    ) -> Values:
        if not self.has_inner:
            block = FixedBlock.factorise(schur, sizes, self.prior, self._log_sigma(logs))
            density = base - (block.log_determinant + block.total) / 2 - self._freedom * block.reference
            density += self.space.log_prior(logs, np.zeros((len(logs), 1)))[:, 0]
            return Values.without_lines(density, self._rounding(block, loss))
        stiffness = self.space.stiffness(logs)
        centre = self._guess(np.maximum(schur[:, -1, -1], EPS * sizes[:, -1]), stiffness)
        for _ in range(4):
            block = FixedBlock.factorise(schur, sizes, self.prior, centre)
            (curve, basis), level = block.diagonalised(), (base - block.log_determinant / 2)[:, None]
            centre, width, height, rival = self._modes(level, curve, logs, stiffness, 3e-5 if exact else 0.02)
            # The curve loses digits far from its reference.
            if np.abs(centre - block.reference).max() < (2.5 if exact else 6.0):
                break
        state = np.hstack([level, *curve, logs])
        # With one outer axis the nodes are few, and their eigendecompositions are most of the work.
        if exact and self.memory is not None and len(self.start) == 1 and 25 < basis[0].size < 20_000:
            near = np.flatnonzero(np.abs(centre - block.reference) < 0.5)
            self.memory.update((logs[node].tobytes(), (state[node], basis[node])) for node in near)
        below = (2 * (block.reference - rival[:, 0]) + rival[:, 2]).clip(max=40.0)
        rounding = self._rounding(block, loss) + 16 * EPS * block.total * np.exp(below)
        return Values(height + np.log(width), rounding, centre, width, rival, state)

    def _guess(self, squares: Floats, stiffness: Floats) -> Floats:
        """The log sigma at the mode if the squares were fixed and the priors half-normal."""
        freedom = max(self._freedom - len(self.space.scales), 1.0)
        guess: Floats = (
            np.log(2 * squares / (freedom + np.sqrt(freedom**2 + 4 * stiffness * squares)) + 1e-280) / 2
        )
        return guess

    def _along(self, level: Floats, curve: Curve, logs: Floats, inner: Floats) -> Floats:
        return curve.log_density(inner) + self.space.log_prior(logs, inner) + (level - self._freedom * inner)

    def _modes(
        self, level: Floats, curve: Curve, logs: Floats, stiffness: Floats, precision: float
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """A prior far from the data can be overruled by a small sigma, or excused by a large one."""

        def line(inner: Floats) -> Floats:
            return self._along(level, curve, logs, inner)

        least, most, misfit = curve.extremes()
        first = np.stack(climb(line, self._guess(least, stiffness), precision))
        rival = np.column_stack([first[0], first[1], np.full(len(level), -np.inf)])
        if ((misfit > 5) & (most > 2 * least)).any():
            second = np.stack(climb(line, self._guess(most, stiffness), precision))
            lead = second[2] - first[2] + np.log(second[1] / first[1])
            distinct = np.abs(second[0] - first[0]) > first[1] + second[1]
            first, second = np.where(distinct & (lead > 0), (second, first), (first, second))
            rival = np.column_stack([second[0], second[1], np.where(distinct, -np.abs(lead), -np.inf)])
        return first[0], first[1], first[2], rival

    def _rounding(self, block: FixedBlock, loss: Floats) -> Floats:
        """An error of δ in the residual squares moves sigma by δ √(n / 2) of its sd."""
        total = block.total
        residual = block.losses[:, -1] * total / np.sqrt(np.maximum(total, self.count / 4))
        rounding: Floats = 10 * EPS * (loss + block.losses[:, :-1].max(axis=1, initial=0.0) + residual)
        # With no residual freedom sigma's left tail reaches where the curve has no digits left.
        return rounding + (1e-7 if self._freedom <= 0 and self.has_inner else 0.0)
