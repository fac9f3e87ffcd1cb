"""A model that is not Gaussian at a node, by expectation propagation.

Each cell's likelihood is replaced by a Gaussian site, so a pass is a weighted Gaussian solve. Unlike
Laplace's method, which fits the mode, the sites match means and variances; that removes the bias where a
level has few binary rows.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

import numpy as np

from quadmix.arrays import Floats, Ints
from quadmix.families.likelihood import Likelihood
from quadmix.integration.target import STANDARD_ERRORS, Nodes, Values
from quadmix.linalg.blocks import semidefinite
from quadmix.linalg.stacks import BLOCK, EPS
from quadmix.progress import reporting
from quadmix.solvers.conditional import Conditional, FittedSites, OnScaleSpace
from quadmix.solvers.propagation.by_shape import SitesByShape
from quadmix.solvers.propagation.cell_design import SiteProducts
from quadmix.solvers.propagation.matching.cubature import normal_rule
from quadmix.solvers.propagation.matching.moment_matching import Match, match
from quadmix.solvers.propagation.site_model import SiteModel, Solved
from quadmix.solvers.propagation.site_regression import SiteRegression
from quadmix.solvers.propagation.sites import Sites, as_sites
from quadmix.solvers.sparse.sparse_effects import SparseEffects
from quadmix.threads import in_parallel, share_out, worth_threads

Result = TypeVar("Result")

_MOST_PASSES = 80
_KEPT_SITES = 400_000_000  # bytes
_CELLS_AT_ONCE = 100_000  # cells times nodes, so that the arrays of a pass stay near the processor's cache
_LEAST_DAMPING = 0.1
_MOST_ANCHORS, _CHECKED_ANCHORS = 1_000, 5
_MOST_MISFIT = 0.05  # polls have under 0.005; at 0.3 the sd of a tiny level was off by a tenth


class NodeScales(NamedTuple):
    """What the model depends on at N nodes."""

    size: int  # N
    roots: list[Floats]  # for each term (N, q, q), of its prior covariance
    shapes: Floats | None  # (N,)

    def take(self, nodes: slice | Ints) -> "NodeScales":
        shapes = None if self.shapes is None else self.shapes[nodes]
        return NodeScales(len(np.arange(self.size)[nodes]), [root[nodes] for root in self.roots], shapes)


class Settled(NamedTuple):
    """The sites at N nodes, once they have stopped moving."""

    sites: FittedSites
    log_mass: Floats  # (N,) the approximate marginal likelihood
    change: Floats  # (N,) how far the last pass still moved it, or a cell in its sds; and the rounding


class RowConstants(NamedTuple):
    """The logs of the factors that the cells' likelihoods leave out, summed over the rows."""

    fixed: float
    outcomes: Likelihood  # the distinct ones, if the constants depend on a shape
    copies: Floats

    def at(self, shapes: Floats | None) -> Floats | float:
        return self.fixed + (
            0.0 if shapes is None else self.copies @ self.outcomes.at(shapes).shape_constants()
        )


@dataclass(frozen=True)
class PropagationSolver(OnScaleSpace):
    """A `Solver`. Its sketch is the Gaussian model of the sites at the mode."""

    model: SiteModel
    sites: Sites  # at the mode, with N = 1: every node starts from these
    constants: RowConstants
    tol: float
    by_level: bool = False  # whether `level_correction` is worth its cost
    by_shape: SitesByShape | None = None
    anchors: Floats | None = None  # (m, d) if the nodes take their sites from a regression on those there
    # By batch of points, from the last evaluation, for `conditionals` at the same points.
    _settled: dict[bytes, Settled] = field(default_factory=dict, init=False)

    @property
    def sketch_cost(self) -> float:
        if self.space.priors.shape is None:
            return self.model.cost
        # On a lattice, many points share each shape.
        return self.model.cost + self._pass_cost * (0.1 if len(self.start) <= 3 else 1.0)

    @property
    def cost(self) -> float:
        """Two passes, each of which also inverts."""
        cells = self.model.cells
        correction = 700 * len(cells) if cells.dimension == 1 else 2 * self._pass_cost
        return 2 * (2 * self.model.cost + self._pass_cost) + correction * self.by_level

    @property
    def _pass_cost(self) -> float:
        """To sum over the cells' pairs twice, and to tilt each cell."""
        cells = self.model.cells
        points = len(normal_rule(cells.dimension, 0)[1])
        return 2 * cells.work + len(cells) * (120 if cells.dimension == 1 else 600 + 12 * points)

    @cached_property
    def _frozen(self) -> SiteProducts:
        return self.model.cells.products(self.sites)

    def refitted(self, point: Floats) -> "PropagationSolver":
        """The solver with its sites settled at a point, more closely than a node's are."""
        at = self.scales(point[None])
        sites = as_sites(*self.settle(at, self.tol / 50).sites[:2])
        if sites.shift.ndim > 2:  # under the widest priors of a scan, any negative curvature would show
            sites = sites._replace(precision=semidefinite(sites.precision))
        if at.shapes is None:
            return replace(self, sites=sites)
        marginals = self.model.marginals(self.solve(at, sites))
        return replace(self, sites=sites, by_shape=SitesByShape(self.model.cells, sites, *marginals))

    def sketch(self, points: Floats) -> Floats:
        at, density = self._prior(points)
        runs = self._runs(len(points)) if self.by_shape else share_out(at.size, self._batch, self.sketch_cost)

        def log_mass(run: slice) -> Floats:
            some = at.take(run)
            _, products, constant = self._starts(some)
            return self.model.log_mass(some.roots, products, some.size) + constant

        density += np.concatenate(list(_each(log_mass, runs, self.sketch_cost, "Exploring the scales")))
        return density

    def line(self, state: Floats, inner: Floats) -> Floats:
        return np.zeros(inner.shape)

    def evaluate(self, points: Floats) -> Values:
        (at, density), runs = self._prior(points), self._runs(len(points))
        change, kept = np.empty(len(points)), 0
        self._settled.clear()

        def settled(run: slice) -> Settled:
            return self.settle(at.take(run), corrected=self.by_level)

        for run, found in zip(runs, _each(settled, runs, self.cost, "Integrating"), strict=True):
            density[run] += found.log_mass
            change[run] = found.change
            if (kept := kept + sum(part.nbytes for part in found.sites)) <= _KEPT_SITES:
                self._settled[points[run].tobytes()] = found
        # Passes converge geometrically, so what is left is a fraction of the last change.
        return Values.without_lines(density, change / 4)

    def conditionals(self, nodes: Nodes) -> Iterator[Conditional]:
        regression = None if self.anchors is None else self._regression

        def conditional(run: slice) -> Conditional:
            points = nodes.points[run]
            at = self.scales(points)
            solved, sites = self._solved(points, None if regression else self._fitted(points))
            no_inner = np.zeros((at.size, 1, 0))
            return Conditional(
                index=np.arange(run.start, run.stop),
                weights=nodes.weights[run],
                sigma=np.ones((at.size, 1)),
                term_roots=at.roots,
                lead=solved.lead,
                centre=solved.beta,
                basis=np.zeros((*solved.beta.shape, 0)),
                z_mean=no_inner,
                z_variance=no_inner,
                root=solved.root,
                variance=np.ones(solved.root.shape[:2]),
                sites=sites,
                shapes=at.shapes,
                restore=partial(self._restored, points),
                needs_sites=regression is None,
            )

        return _each(conditional, self._runs(len(nodes)), self.cost, "Coefficients")

    def anchored(self) -> "tuple[PropagationSolver, float]":
        """The solver with the last evaluation's points as `anchors`, if that serves; and its error in sds.

        The error is judged at a few of them, as if each had been left out of the regression. It cancels in
        the mixture only while it is small at every one, which levels of very few rows can prevent.
        """
        size = len(self.start)
        anchors = np.frombuffer(b"".join(self._settled)).reshape(-1, size)
        if not 3 * (2 * size + 1) <= len(anchors) <= _MOST_ANCHORS:
            return self, 0.0
        solver = replace(self, anchors=anchors)
        solver._settled.update(self._settled)
        picks = np.linspace(0, len(anchors) - 1, _CHECKED_ANCHORS).astype(np.intp)
        settled = [found.sites for found in self._settled.values()]
        exact = _joined(settled, picks)
        each = (
            FittedSites(*(part[..., n : n + 1] for part in sites))
            for sites in settled
            for n in range(sites.shift.shape[-1])
        )
        if max(map(solver._regression.misfit, anchors[:, None], each)) > _MOST_MISFIT:
            return self, 0.0

        def gap(number: int) -> float:
            point, own = anchors[picks[[number]]], FittedSites(*(part[..., [number]] for part in exact))
            (mean, sd), (near, spread) = (solver._moments(point, sites) for sites in (own, None))
            largest = np.maximum(np.abs(near - mean), np.abs(spread - sd)) / (sd + 1e-300)
            return float(
                largest.max(initial=0.0) / (1 - min(solver._regression.leverage[picks[number]], 0.9))
            )

        gaps = list(in_parallel(gap, range(len(picks)), worth_threads(len(picks) * self.cost / 2)))
        typical = float(np.sqrt(np.mean(np.square(gaps))))
        error = STANDARD_ERRORS * typical / np.sqrt(len(anchors))
        return (solver, error) if error < self.tol / 3 and typical < 2 * self.tol else (self, 0.0)

    def scales(self, points: Floats) -> NodeScales:
        logs = self.space.log_scales(points)[0]
        return NodeScales(len(points), self.space.roots(points, logs)[0], self.space.shapes(logs))

    def solve(self, at: NodeScales, sites: Sites) -> Solved:
        """The coefficients' Gaussians under given sites."""
        return self.model.solve(at.roots, self.model.cells.products(sites), at.size)

    def marginals(self, conditional: Conditional) -> tuple[Floats, Floats]:
        """`SiteModel.marginals` at the nodes of a batch."""
        assert isinstance(conditional.lead, SparseEffects)
        return self.model.marginals(
            Solved(np.zeros(0), conditional.centre, conditional.root, conditional.lead)
        )

    def matched_at(self, point: Floats) -> tuple[Solved, Match]:
        """The Gaussian and the tilted distributions, once the sites have settled at a single point."""
        at = self.scales(point[None])
        solved, fitted = self._solved(
            point[None], self.settle(at, self.tol).sites if self.anchors is None else None
        )
        sites = as_sites(*fitted[:2])
        return solved, match(self.model.cells.likelihood.at(at.shapes), sites, *self.model.marginals(solved))

    def settle(self, at: NodeScales, goal: float | None = None, corrected: bool = False) -> Settled:
        """Update all sites at once, until at each node a pass changes under `goal`.

        If `corrected`, the result includes `level_correction`.
        """
        model, goal, count = self.model, goal or self.tol / 5, at.size
        log_masses, changes, finished = np.full(count, np.inf), np.empty(count), []
        sites, products, _ = self._starts(at)
        sites = type(sites)(*(np.broadcast_to(part, (*part.shape[:-1], count)).copy() for part in sites))
        active, damping, last_mean, last_step = np.arange(count), np.ones(count), None, None
        for passes in range(1, _MOST_PASSES + 1):
            now = at.take(active)
            solved = model.solve(now.roots, products, now.size)
            matched = match(model.cells.likelihood.at(now.shapes), sites, *model.marginals(solved))
            step: Floats | None = None if last_mean is None else (matched.mean - last_mean) / matched.sd
            if step is not None and last_step is not None:
                damping = _damped(damping, step.reshape(-1, now.size), last_step.reshape(-1, now.size))
            log_mass = solved.log_mass + matched.log_mass.sum(axis=0)
            change, gain = np.abs(log_mass - log_masses[active]), np.zeros(now.size)
            if ((mismatch := matched.mismatch / 2) <= goal).any() and (change > goal).any():
                foreseen, gain = _next_pass(model, solved, matched)
                change, gain = np.minimum(change, foreseen), gain * (foreseen < change)
            change, sites = np.maximum(change, mismatch), matched.updated
            if (damping < 1).any():
                pairs = zip(matched.sites, sites, strict=True)
                sites = type(sites)(*(old + damping * (new - old) for old, new in pairs))
            rounding = 40 * EPS * solved.lead.covariance.loss  # of which `evaluate` counts a quarter
            done = (change <= np.maximum(goal, rounding)) | (passes == _MOST_PASSES)
            log_masses[active], changes[active] = log_mass + gain * (change <= goal), change + rounding
            last_mean, last_step = matched.mean, step
            if done.any():
                ended = slice(None) if done.all() else np.flatnonzero(done)
                final = matched.fitted(sites, ended)
                if corrected and (leaves := model.cells.leaves):
                    roots = [now.roots[term][ended] for term in leaves.terms]
                    gain, pull = matched.level_correction(leaves, roots, ended)
                    log_masses[active[ended]] += gain
                    final = final._replace(shift=(final.shift + pull).astype(final.shift.dtype, copy=False))
                finished.append((active[ended], final))
                if done.all():
                    break
                active, damping = active[~done], damping[~done]
                sites = type(sites)(*(part.compress(~done, -1) for part in sites))
                last_mean = last_mean.compress(~done, -1)
                last_step = step if step is None else step.compress(~done, -1)
            products = model.cells.products(sites)
        return Settled(_in_order(finished), log_masses, changes)

    def _starts(self, at: NodeScales) -> tuple[Sites, SiteProducts, Floats | float]:
        """The sites from which the nodes start, with their products and the log of their constant."""
        if self.by_shape is None or at.shapes is None:
            return self.sites, self._frozen, 0.0
        return self.by_shape.at(at.shapes)

    def _fitted(self, points: Floats) -> FittedSites:
        """The settled sites at a batch of points."""
        known = self._settled.pop(points.tobytes(), None) if points.size or len(points) == 1 else None
        return (known or self.settle(self.scales(points), corrected=self.by_level)).sites

    @cached_property
    def _regression(self) -> SiteRegression:
        anchors = self.anchors
        assert anchors is not None
        parts = _each(lambda run: self._fitted(anchors[run]), self._runs(len(anchors)), self.cost, "Sites")
        sites = _joined(list(parts), slice(None))
        return SiteRegression(self.model.cells, anchors, self.quantities.positive, sites)

    def _solved(self, points: Floats, sites: FittedSites | None) -> tuple[Solved, FittedSites]:
        """The Gaussians under these sites, or else under the regression's."""
        at = self.scales(points)
        if sites is not None:
            return self.solve(at, as_sites(*sites[:2])), sites
        regression = self._regression
        return self.model.solve(at.roots, regression.products(points), at.size), regression.sites(points)

    def _restored(self, points: Floats, sites: FittedSites | None) -> tuple[SparseEffects, FittedSites]:
        solved, sites = self._solved(points, sites)
        return solved.lead, sites

    def _moments(self, point: Floats, sites: FittedSites | None) -> tuple[Floats, Floats]:
        """The means and sds of all the coefficients at a single point."""
        mean, variance = self._solved(point, sites)[0].moments()
        return mean, np.sqrt(variance)

    def _prior(self, points: Floats) -> tuple[NodeScales, Floats]:
        """The `scales`, and (N,) the log density but for the integral over the coefficients."""
        logs, jacobian = self.space.log_scales(points)
        (roots, density), shapes = self.space.roots(points, logs), self.space.shapes(logs)
        density += jacobian + self.space.log_prior(logs, np.zeros((len(logs), 1)))[:, 0]
        return NodeScales(len(points), roots, shapes), density + self.constants.at(shapes)

    @property
    def _batch(self) -> float:
        """How many nodes to factorise at once. A factor of many stacks needs more, to share its calls."""
        return BLOCK / self.model.footprint * min(1 + len(self.model.lead_prior.fronts.stacks) / 8, 4)

    def _runs(self, count: int) -> list[slice]:
        cells = self.model.cells
        fewest = 4 if cells.dimension == 1 else 1
        most = min(self._batch, max(_CELLS_AT_ONCE / (len(cells) * cells.dimension), fewest))
        return share_out(count, most, self.cost)


def _in_order(finished: list[tuple[Ints, FittedSites]]) -> FittedSites:
    """The sites of all the nodes, from those that ended in each pass."""
    nodes, parts = zip(*finished, strict=True)
    return FittedSites(*parts[0]) if len(parts) == 1 else _joined(parts, np.argsort(np.concatenate(nodes)))


def _joined(parts: Sequence[FittedSites], nodes: slice | Ints) -> FittedSites:
    return FittedSites(*(np.concatenate(same, -1)[..., nodes] for same in zip(*parts, strict=True)))


def _each(
    function: Callable[[slice], Result], runs: list[slice], cost: float, label: str
) -> Iterator[Result]:
    """The function of each run of nodes, which take `cost` nanoseconds each."""
    worthwhile = len(runs) > 1 and worth_threads(cost * runs[-1].stop)
    return reporting(in_parallel(function, runs, worthwhile), len(runs), label)


def _next_pass(model: SiteModel, solved: Solved, matched: Match) -> tuple[Floats, Floats]:
    """(N,) how much a further pass would still change, and what it would add to the log mass.

    The log mass is stationary where the sites settle, so it gains only to second order: half of Newton's
    decrement from the means, and from the variances at most Σ (δτ)² v / 4τ, for sites of precision τ and
    marginals of variance v. Each cell's effect on itself is exact already, and is left out.
    """
    pulls, own, bends = matched.foresight()
    from_means, from_variances = (model.decrement(solved, pulls) - own) / 2, bends / 4
    # On polls and nested designs the variances gave a quarter of their bound. The update that is under way
    # moves the means by the bound's root, and leaves about a twentieth of that.
    bound = np.abs(from_means) + from_variances
    return np.maximum(bound / 2, np.sqrt(bound) / 20), from_means + from_variances / 4


def _damped(damping: Floats, step: Floats, last_step: Floats) -> Floats:
    """Sites that all move at once can overshoot together. Its sign is a step (cells, N) that turns back.

    If a step is r times the last, the iteration is linear with that ratio, and dividing by 1 − r would land
    on its fixed point. Milder turns than −0.3 die out by themselves.
    """
    ratio = (step * last_step).sum(axis=0) / ((last_step**2).sum(axis=0) + 1e-300)
    return np.where(ratio < -0.3, np.maximum(damping / (1 - ratio.clip(-2, 0)), _LEAST_DAMPING), damping)
