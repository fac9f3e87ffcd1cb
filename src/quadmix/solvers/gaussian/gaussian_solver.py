"""The Gaussian model at a node: the lead, then the rest, then the fixed effects are integrated out."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import NamedTuple, TypeVar

import numpy as np

from quadmix.arrays import Floats, Ints
from quadmix.integration.line_search import climb
from quadmix.integration.target import Local, Nodes, Values
from quadmix.linalg.stacks import BLOCK, CACHED, EPS, dense_cost, diagonals
from quadmix.progress import batches, reporting
from quadmix.solvers.conditional import Conditional, OnScaleSpace
from quadmix.solvers.gaussian.batching import Plan, plan_batches
from quadmix.solvers.gaussian.fixed_effects import Curve, FixedBlock
from quadmix.solvers.gaussian.interpolated_lead import (
    interpolate,
)
from quadmix.solvers.gaussian.lead import Eliminated, Lead
from quadmix.solvers.gaussian.rest import Remainder, by_cholesky, by_rotations, by_spectrum
from quadmix.solvers.paths import Path
from quadmix.threads import in_parallel, worth_threads

Result = TypeVar("Result")

_CACHED_SPECTRA = 60_000_000  # numbers: 480 MB


class _Reduced(NamedTuple):
    """N nodes once the lead and the rest are integrated out, which leaves the fixed columns and y."""

    nodes: Ints  # (N,) which of the nodes asked for these are
    schur: Floats  # (N, p + 1, p + 1)
    sizes: Floats  # (N, p + 1) at which its diagonal was rounded
    log_determinant: Floats  # (N,)
    loss: Floats  # (N,) how many times the rounding error has been magnified


@dataclass(frozen=True)
class GaussianSolver(OnScaleSpace):
    """A `Solver` on the columns [rest, X, −y], so that the residual is their product with (β, 1)."""

    path: Path
    lead: Lead
    widths: tuple[int, ...]  # the columns of each term of the rest
    prior: Floats  # see `FixedBlock`
    count: float  # of the rows
    constant: float  # the part of the log density that no scale changes
    # Eigendecompositions that later calls may need again: of the rest, by the lead's scale; and of the fixed
    # effects, by node.
    _spectra: dict[float, tuple[Floats, Floats]] = field(default_factory=dict, init=False)
    _curves: dict[bytes, tuple[Floats, Floats]] = field(default_factory=dict, init=False)

    @property
    def cost(self) -> float:
        width, fixed = len(self.lead.totals), self.prior.shape[1]
        # On a lattice, about ten nodes share each eigendecomposition of the rest.
        rest = dense_cost(width) / (10 if self.path.spectral and self.has_inner else 1)
        return float(self.lead.cost + rest + 0.6 * fixed**3)

    @property
    def sketch_cost(self) -> float:
        return self.cost

    @property
    def _freedom(self) -> float:
        """Rows less fixed effects: the density has the factor sigma to the minus this power."""
        return float(self.count - (self.prior.shape[1] - 1))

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

        def conditional(reduced: _Reduced, lead: Eliminated, rest: Remainder) -> Conditional:
            index = reduced.nodes
            if self.has_inner:
                curve, from_z = self._diagonalised(reduced, logs[index], nodes.centre[index])
                z_mean, z_variance = curve.coordinates(nodes.inner[index])
            else:
                reference = self._log_sigma(logs[index])
                block = FixedBlock.factorise(reduced.schur, reduced.sizes, self.prior, reference)
                from_z = np.roll(block.whitening, 1, axis=2)
                z_mean = np.zeros((len(index), 1, len(from_z[0]) - 1))
                z_variance = z_mean + 1
            root, variance, load = rest.gaussian()
            from_z = np.concatenate([load @ from_z, from_z], axis=1)
            return Conditional(
                index=index,
                weights=nodes.weights[index],
                sigma=sigma[index],
                term_roots=[term[index] for term in roots],
                lead=lead.effects(),
                centre=from_z[:, :, 0],
                basis=from_z[:, :, 1:],
                z_mean=z_mean,
                z_variance=z_variance,
                root=root,
                variance=variance,
            )

        extra = (
            self.lead.effect_count * min(len(self.lead.totals), 8)
            + nodes.inner.shape[1] * self.prior.shape[1]
        )
        return self._eliminate(self.lead.exact, roots, len(nodes), extra, conditional, "Coefficients")

    def localised(self, point: Floats, precision: Floats, tol: float) -> Local | None:
        """With its lead interpolated, if that is sparse and its scales are narrow, with one sd a term."""
        priors, terms = self.space.priors, self.path.lead
        if not self.path.sparse or priors.sigmas or any(len(priors.sds[term]) > 1 for term in terms):
            return None
        return interpolate(
            self.lead,
            terms,
            self.space,
            lambda lead: replace(self, lead=lead),
            point=point,
            precision=precision,
            tol=tol,
        )

    def whitening(self, node: Nodes) -> Floats:
        """The change of fixed columns that makes them orthogonal at a node, and y a residual."""
        logs = self.space.log_scales(node.points)[0]
        (reduced,) = self._eliminate(
            self.lead, self.space.roots(node.points, logs)[0], 1, 0, _reduced_alone, ""
        )
        block = FixedBlock.factorise(
            reduced.schur, reduced.sizes, self.prior, node.centre + self._log_sigma(logs)
        )
        change: Floats = block.whitening[0]
        return change

    def _eliminate(
        self,
        lead: Lead,
        roots: list[Floats],
        count: int,
        extra: int,
        finish: Callable[[_Reduced, Eliminated, Remainder], Result],
        label: str,
    ) -> Iterator[Result]:
        """Integrate out the lead and the rest at `count` nodes, and `finish` each batch.

        `finish` makes about `extra` numbers for each elimination of the lead.
        """
        lead_roots = [roots[term] for term in self.path.lead] + roots[len(self.space.owners) :]
        plan = plan_batches(lead, lead_roots, count, sum(self.widths), self.path.spectral, extra)

        def work(task: list[Ints]) -> Iterator[Result]:
            at = task[0][:1] if plan.shared else task[0]
            eliminated = lead.eliminate([root[at] for root in lead_roots], len(at))
            for index in task:
                rest = self._rest(plan, eliminated, roots, index)
                sizes = diagonals(rest.schur) if lead.keeps_root else eliminated.sizes[:, sum(self.widths) :]
                log_determinant = eliminated.log_determinant + rest.log_determinant
                reduced = _Reduced(
                    index, rest.schur, sizes + rest.sizes, log_determinant, eliminated.loss + rest.loss
                )
                yield finish(reduced, eliminated, rest)

        cost = (lead.cost + dense_cost(len(lead.totals))) * (len(plan.tasks) if plan.shared else count)
        # Threads hold a task's results at once, and gain only where its arrays are long.
        if worth_threads(cost) and cost > 1e6 * len(plan.tasks) > 1e6:
            done: Iterable[Iterable[Result]] = in_parallel(lambda task: list(work(task)), plan.tasks)
        else:
            done = map(work, plan.tasks)
        return chain.from_iterable(reporting(done, len(plan.tasks), label))

    def _rest(self, plan: Plan, lead: Eliminated, roots: list[Floats], index: Ints) -> Remainder:
        """Integrate out the rest, by the method that the plan and the lead call for."""
        k, rest_roots = sum(self.widths), [roots[term][index] for term in self.path.rest]
        norms = lead.sizes[:, :k] if self.path.sparse else self.lead.totals[:k]
        if not plan.spectral:
            method = by_rotations if self.lead.keeps_root else by_cholesky
            return method(lead.sums, rest_roots, self.widths, norms)
        key = float(roots[self.path.lead[0]][index[0], 0, 0])
        spectrum = self._spectra.get(key) or np.linalg.eigh(lead.sums[0, :k, :k])
        if len(self._spectra) * k**2 < _CACHED_SPECTRA:
            self._spectra[key] = spectrum
        return by_spectrum(lead.sums[0], spectrum, rest_roots[0][:, 0, 0], norms)

    def _values(self, points: Floats, exact: bool) -> Values:
        """The log density of the scales. Unless `exact`, the mode along sigma is found only roughly."""
        logs, jacobian = self.space.log_scales(points)
        roots, base = self.space.roots(points, logs)
        base = base + jacobian + self.constant
        label = "Integrating" if exact else "Finding the mode"
        parts, indices = [], []
        for reduced in _joined(self._eliminate(self.lead, roots, len(points), 0, _reduced_alone, label)):
            index = reduced.nodes
            parts.append(
                self._fixed_effects(reduced, base[index] - reduced.log_determinant / 2, logs[index], exact)
            )
            indices.append(index)
        index = np.concatenate(indices)
        if len(parts) == 1 and (index[1:] > index[:-1]).all():
            return parts[0]
        return Values(*(part[np.argsort(index)] for part in Values.join(parts)))

    def _fixed_effects(self, reduced: _Reduced, base: Floats, logs: Floats, exact: bool) -> Values:
        """Integrate out the fixed effects, and with an inner axis find the mode along each line of sigma.

        `base` (N,) is the log density so far, and `logs` (N, scales) is from `ScaleSpace.log_scales`.
        """
        _, schur, sizes, _, loss = reduced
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
            # At a distance d from its reference in log sigma, the curve magnifies rounding by exp(2 d).
            if np.abs(centre - block.reference).max() < (2.5 if exact else 6.0):
                break
        state = np.hstack([level, *curve, logs])
        # With one outer axis the nodes are few, and from five fixed effects on these are most of the work.
        if exact and len(self.start) == 1 and 25 < basis[0].size < 20_000 and len(self._curves) < 200:
            near = np.flatnonzero(np.abs(centre - block.reference) < 0.5)
            self._curves.update((logs[node].tobytes(), (state[node], basis[node])) for node in near)
        below = (2 * (block.reference - rival[:, 0]) + rival[:, 2]).clip(max=40.0)
        rounding = self._rounding(block, loss) + 16 * EPS * block.total * np.exp(below)
        return Values(height + np.log(width), rounding, centre, width, rival, state)

    def _diagonalised(self, reduced: _Reduced, logs: Floats, centre: Floats) -> tuple[Curve, Floats]:
        """`FixedBlock.diagonalised`, from the evaluation of these nodes if that was kept."""
        known = [self._curves.pop(row.tobytes(), None) for row in logs] if self._curves else [None]
        if any(one is None for one in known):
            return FixedBlock.factorise(reduced.schur, reduced.sizes, self.prior, centre).diagonalised()
        states, bases = map(np.array, zip(*known, strict=True))
        return self._unpacked(states)[1], bases

    def _unpacked(self, state: Floats) -> tuple[Floats, Curve, Floats]:
        """The arguments of `_along`, from `Values.state`."""
        size = self.prior.shape[1] - 1
        level, *curve, logs = np.split(state, np.cumsum([1, 1, 1, 1, size, size]), axis=1)
        return level, Curve(*curve), logs

    def _log_sigma(self, logs: Floats) -> Floats:
        return np.zeros(len(logs)) if self.space.priors.sigma is None else logs[:, -1]

    def _guess(self, squares: Floats, stiffness: Floats) -> Floats:
        """The log sigma that maximises σ^−freedom · exp(−squares / 2σ² − stiffness · σ² / 2).

        That is the mode if the squares do not depend on sigma and the priors are half-normal.
        """
        freedom = max(self._freedom - len(self.space.scales), 1.0)
        guess: Floats = (
            np.log(2 * squares / (freedom + np.sqrt(freedom**2 + 4 * stiffness * squares)) + 1e-280) / 2
        )
        return guess

    def _along(self, level: Floats, curve: Curve, logs: Floats, inner: Floats) -> Floats:
        """The log density at log sigmas (N, I), where `level` (N, 1) is the part that does not vary."""
        return curve.log_density(inner) + self.space.log_prior(logs, inner) + (level - self._freedom * inner)

    def _modes(
        self, level: Floats, curve: Curve, logs: Floats, stiffness: Floats, precision: float
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """The place, width and height of each line's highest mode, and its rival: see `Values`.

        A prior far from the data can be overruled by a small sigma, or excused by a large one. The second is
        sought if the prior's misfit is over 5 (2.2 sds) and obeying it would double the residual squares.
        """

        def line(inner: Floats) -> Floats:
            return self._along(level, curve, logs, inner)

        least, most, misfit = curve.extremes()
        first = np.stack(climb(line, self._guess(least, stiffness), precision))
        rival = np.column_stack([first[0], first[1], np.full(len(level), -np.inf)])
        if ((misfit > 5) & (most > 2 * least)).any():
            second = np.stack(climb(line, self._guess(most, stiffness), precision))
            ahead = second[2] - first[2] + np.log(second[1] / first[1])
            distinct = np.abs(second[0] - first[0]) > first[1] + second[1]
            first, second = np.where(distinct & (ahead > 0), (second, first), (first, second))
            rival = np.column_stack([second[0], second[1], np.where(distinct, -np.abs(ahead), -np.inf)])
        return first[0], first[1], first[2], rival

    def _rounding(self, block: FixedBlock, loss: Floats) -> Floats:
        """What floating point may have cost at each node, in posterior sds.

        A relative error of δ in the residual squares moves sigma by δ √(n / 2) of its sd. The factor of 10
        allows for the errors of a long sum.
        """
        total = block.total
        residual = block.losses[:, -1] * total / np.sqrt(np.maximum(total, self.count / 4))
        rounding: Floats = 10 * EPS * (loss + block.losses[:, :-1].max(axis=1, initial=0.0) + residual)
        # With no residual freedom sigma's left tail reaches where the curve has no digits left.
        return rounding + (1e-7 if self._freedom <= 0 and self.has_inner else 0.0)


def _reduced_alone(reduced: _Reduced, lead: Eliminated, rest: Remainder) -> _Reduced:
    return reduced


def _joined(parts: Iterable[_Reduced]) -> Iterator[_Reduced]:
    """Longer batches: what is left at a node is small, so many can go through the next step together."""
    waiting: list[_Reduced] = []
    for part in chain(parts, [None]):
        waiting += [part] if part else []
        if waiting and (part is None or sum(one.schur.size for one in waiting) > BLOCK / 8):
            yield (
                waiting[0]
                if len(waiting) == 1
                else _Reduced(*map(np.concatenate, zip(*waiting, strict=True)))
            )
            waiting = []
