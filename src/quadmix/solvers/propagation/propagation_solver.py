"""A model that is not Gaussian at a node, by expectation propagation.

Each cell's likelihood is replaced by a Gaussian site, so a pass is a weighted Gaussian solve. Unlike
Laplace's method, which fits the mode, the sites match means and variances; that removes the bias where a
level has few binary rows.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from quadmix.arrays import Floats
from quadmix.integration.target import Nodes, Values
from quadmix.linalg.stacks import BLOCK, EPS
from quadmix.progress import reporting
from quadmix.solvers.conditional import Conditional, FittedSites, OnScaleSpace
from quadmix.solvers.propagation.cell_design import SiteProducts
from quadmix.solvers.propagation.level_correction import level_correction
from quadmix.solvers.propagation.site_model import SiteModel, Solved
from quadmix.solvers.propagation.tilted import Sites, Tilted, tilt, updated
from quadmix.threads import in_parallel, share_out, worth_threads

Result = TypeVar("Result")

_MOST_PASSES = 80
_KEPT_SITES = 8_000_000  # cells times nodes: 256 MB
_CELLS_AT_ONCE = 100_000  # cells times nodes, so that the arrays of a pass stay near the processor's cache
_LEAST_DAMPING = 0.1


class Settled(NamedTuple):
    """The sites at N nodes, once they have stopped moving."""

    sites: FittedSites
    log_mass: Floats  # (N,) the approximate marginal likelihood
    change: Floats  # (N,) how far the last pass still moved it, or a cell in its sds; and the rounding


@dataclass(frozen=True)
class PropagationSolver(OnScaleSpace):
    """A `Solver`. Its sketch is the Gaussian model of the sites at the mode."""

    model: SiteModel
    sites: Sites  # (cells, 1) at the mode: every node starts from these
    constant: float
    tol: float
    by_level: bool = False  # whether `level_correction` is worth its cost
    # By batch of points, from the last evaluation, for `conditionals` at the same points.
    _settled: dict[bytes, Settled] = field(default_factory=dict, init=False)

    @property
    def sketch_cost(self) -> float:
        return self.model.cost

    @property
    def cost(self) -> float:
        """Two passes: each also inverts, sums over the cells' pairs twice, and tilts each cell."""
        cells = self.model.cells
        return (
            2 * (2 * self.model.cost + 2 * cells.work + 120 * len(cells)) + 700 * len(cells) * self.by_level
        )

    @cached_property
    def _frozen(self) -> SiteProducts:
        return self.model.cells.products(self.sites)

    def sketch(self, points: Floats) -> Floats:
        roots, density = self._prior(points)
        runs = share_out(len(points), self._batch, self.sketch_cost)

        def log_mass(run: slice) -> Floats:
            return self.model.log_mass([root[run] for root in roots], self._frozen, run.stop - run.start)

        density += np.concatenate(list(_each(log_mass, runs, self.sketch_cost, "Exploring the scales")))
        return density

    def line(self, state: Floats, inner: Floats) -> Floats:
        return np.zeros(inner.shape)

    def evaluate(self, points: Floats) -> Values:
        (roots, density), runs = self._prior(points), self._runs(len(points))
        change = np.empty(len(points))
        self._settled.clear()

        def settled(run: slice) -> Settled:
            return self.settle([root[run] for root in roots], run.stop - run.start, corrected=self.by_level)

        for run, found in zip(runs, _each(settled, runs, self.cost, "Integrating"), strict=True):
            density[run] += found.log_mass
            change[run] = found.change
            if run.stop * len(self.model.cells) <= _KEPT_SITES:
                self._settled[points[run].tobytes()] = found
        # Passes converge geometrically, so what is left is a fraction of the last change.
        return Values.without_lines(density, change / 4)

    def conditionals(self, nodes: Nodes) -> Iterator[Conditional]:
        roots = self.roots(nodes.points)

        def conditional(run: slice) -> Conditional:
            at, count = [root[run] for root in roots], run.stop - run.start
            settled = self._settled.pop(nodes.points[run].tobytes(), None)
            sites = (settled or self.settle(at, count, corrected=self.by_level)).sites
            solved = self.model.solve(
                at, self.model.cells.products(Sites(sites.precision, sites.shift)), count
            )
            no_inner = np.zeros((count, 1, 0))
            return Conditional(
                index=np.arange(run.start, run.stop),
                weights=nodes.weights[run],
                sigma=np.ones((count, 1)),
                term_roots=at,
                lead=solved.lead,
                centre=solved.beta,
                basis=np.zeros((*solved.beta.shape, 0)),
                z_mean=no_inner,
                z_variance=no_inner,
                root=solved.root,
                variance=np.ones(solved.root.shape[:2]),
                sites=sites,
            )

        return _each(conditional, self._runs(len(nodes)), self.cost, "Coefficients")

    def roots(self, points: Floats) -> list[Floats]:
        """For each term (N, q, q), the root of its prior covariance."""
        return self.space.roots(points, self.space.log_scales(points)[0])[0]

    def settle(
        self, roots: list[Floats], count: int, goal: float | None = None, corrected: bool = False
    ) -> Settled:
        """Update all sites at once, until at each of `count` nodes a pass changes under `goal`.

        If `corrected`, the result includes `level_correction`.
        """
        model, goal = self.model, goal or self.tol / 5
        likelihood, shape = model.cells.likelihood, (len(model.cells), count)
        result = Settled(FittedSites(*np.empty((4, *shape))), np.full(count, np.inf), np.empty(count))
        sites, products = Sites(*(np.repeat(part, count, axis=1) for part in self.sites)), self._frozen
        active, damping, last_mean, last_step = np.arange(count), np.ones(count), None, None
        for passes in range(1, _MOST_PASSES + 1):
            solved = model.solve([root[active] for root in roots], products, len(active))
            mean, sd = model.marginals(solved)
            tilted = tilt(likelihood, sites, mean, sd)
            step = None if last_mean is None else (mean - last_mean) / sd
            if step is not None and last_step is not None:
                damping = _damped(damping, step, last_step)
            used, sites = sites, updated(likelihood, sites, mean, sd, tilted)
            log_mass = solved.log_mass + tilted.log_mass.sum(axis=0)
            change, gain = np.abs(log_mass - result.log_mass[active]), np.zeros(len(active))
            if ((mismatch := _mismatch(tilted) / 2) <= goal).any() and (change > goal).any():
                foreseen, gain = _next_pass(model, solved, used, sites, tilted.moments[0], sd)
                change, gain = np.minimum(change, foreseen), gain * (foreseen < change)
            change = np.maximum(change, mismatch)
            if (damping < 1).any():
                sites = Sites(*(old + damping * (new - old) for old, new in zip(used, sites, strict=True)))
            rounding = 40 * EPS * solved.lead.covariance.loss  # of which `evaluate` counts a quarter
            done = (change <= np.maximum(goal, rounding)) | (passes == _MOST_PASSES)
            result.log_mass[active], result.change[active] = (
                log_mass + gain * (change <= goal),
                change + rounding,
            )
            last_mean, last_step = mean, step
            if done.any():
                ended = slice(None) if done.all() else np.flatnonzero(done)
                skew = tilted.third_cumulant / (6 * sd * sd * sd)
                final = FittedSites(*(part[:, ended] for part in (*sites, skew, sd * sd)))
                if corrected and model.cells.leaves:
                    gain, pull = level_correction(
                        likelihood,
                        model.cells.leaves,
                        [roots[term][active[ended]] for term in model.cells.leaves.terms],
                        Sites(*(part[:, ended] for part in used)),
                        *(part[:, ended] for part in (mean, sd, tilted.log_mass)),
                    )
                    result.log_mass[active[ended]] += gain
                    final = final._replace(shift=final.shift + pull)
                if len(active) == count and done.all():
                    return result._replace(sites=final)
                for kept, part in zip(result.sites, final, strict=True):
                    kept[:, active[ended]] = part
                if done.all():
                    break
                active, damping = active[~done], damping[~done]
                sites = Sites(*(part.compress(~done, 1) for part in sites))
                last_mean, last_step = (
                    mean.compress(~done, 1),
                    step if step is None else step.compress(~done, 1),
                )
            products = model.cells.products(sites)
        return result

    def _prior(self, points: Floats) -> tuple[list[Floats], Floats]:
        """`roots`, and (N,) the log density but for the integral over the coefficients."""
        logs, jacobian = self.space.log_scales(points)
        roots, density = self.space.roots(points, logs)
        return roots, density + jacobian + self.constant + self.space.log_prior(
            logs, np.zeros((len(logs), 1))
        )[:, 0]

    @property
    def _batch(self) -> float:
        """How many nodes to factorise at once. A factor of many stacks needs more, to share its calls."""
        return BLOCK / self.model.footprint * min(1 + len(self.model.lead_prior.fronts.stacks) / 8, 4)

    def _runs(self, count: int) -> list[slice]:
        most = min(self._batch, max(_CELLS_AT_ONCE / len(self.model.cells), 4))
        return share_out(count, most, self.cost)


def _each(
    function: Callable[[slice], Result], runs: list[slice], cost: float, label: str
) -> Iterator[Result]:
    """The function of each run of nodes, which take `cost` nanoseconds each."""
    worthwhile = len(runs) > 1 and worth_threads(cost * runs[-1].stop)
    return reporting(in_parallel(function, runs, worthwhile), len(runs), label)


def _next_pass(
    model: SiteModel, solved: Solved, old: Sites, new: Sites, offset: Floats, sd: Floats
) -> tuple[Floats, Floats]:
    """(N,) how much a further pass would still change, and what it would add to the log mass.

    The log mass is stationary where the sites settle, so it gains only to second order: half of Newton's
    decrement from the means, and from the variances at most Σ (δτ)² v / 4τ, for sites of precision τ and
    marginals of variance v. Each cell's effect on itself is exact already, and is left out. `offset` is the
    tilted means' distance from the marginals', in sds.
    """
    from_means = (model.decrement(solved, offset / sd) - np.einsum("cn,cn->n", offset, offset)) / 2
    precision, moved = np.maximum(old.precision, new.precision), new.precision - old.precision
    leverage = np.minimum(precision * sd * sd, 1.0)
    moved /= precision
    from_variances = np.einsum("cn,cn->n", moved * moved, leverage * (1 - leverage)) / 4
    # On polls and nested designs the variances gave a quarter of their bound. The update that is under way
    # moves the means by the bound's root, and leaves about a twentieth of that.
    bound = np.abs(from_means) + from_variances
    return np.maximum(bound / 2, np.sqrt(bound) / 20), from_means + from_variances / 4


def _mismatch(tilted: Tilted) -> Floats:
    """(N,) the largest gap between a tilted mean or sd and its marginal's, in sds."""
    gaps: Floats = np.maximum(np.abs(tilted.moments[0]), np.abs(tilted.moments[1] - 1) / 2).max(axis=0)
    return gaps


def _damped(damping: Floats, step: Floats, last_step: Floats) -> Floats:
    """Sites that all move at once can overshoot together. Its sign is a step (cells, N) that turns back.

    If a step is r times the last, the iteration is linear with that ratio, and dividing by 1 − r would land
    on its fixed point. Milder turns than −0.3 die out by themselves.
    """
    ratio = (step * last_step).sum(axis=0) / ((last_step**2).sum(axis=0) + 1e-300)
    return np.where(ratio < -0.3, np.maximum(damping / (1 - ratio.clip(-2, 0)), _LEAST_DAMPING), damping)
