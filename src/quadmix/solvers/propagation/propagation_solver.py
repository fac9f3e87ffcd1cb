"""A model that is not Gaussian at a node, by expectation propagation.

Each cell's likelihood is replaced by a Gaussian site, so a pass is a weighted Gaussian solve. Unlike
Laplace's method, which fits the mode, the sites match means and variances; that removes the bias where a
level has few binary rows.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

import numpy as np

from quadmix.arrays import Floats
from quadmix.families.likelihood import Likelihood
from quadmix.integration.target import Nodes, Values
from quadmix.linalg.blocks import semidefinite
from quadmix.linalg.stacks import BLOCK
from quadmix.progress import reporting
from quadmix.solvers.conditional import Conditional, FittedSites, OnScaleSpace
from quadmix.solvers.propagation.by_shape import SitesByShape
from quadmix.solvers.propagation.cell_design import SiteProducts
from quadmix.solvers.propagation.matching.cubature import normal_rule
from quadmix.solvers.propagation.matching.moment_matching import Match, match
from quadmix.solvers.propagation.site_iteration import Converged, NodeScales, run_passes
from quadmix.solvers.propagation.site_model import SiteModel, Solved
from quadmix.solvers.propagation.site_regression import SiteRegression
from quadmix.solvers.propagation.sites import Sites, sites_of
from quadmix.solvers.sparse.sparse_effects import SparseEffects
from quadmix.threads import in_parallel, share_out, worth_threads

Result = TypeVar("Result")

_KEPT_SITES = 400_000_000  # bytes
_CELLS_AT_ONCE = 100_000  # cells times nodes, so that the arrays of a pass stay near the processor's cache


class Evaluated(NamedTuple):
    """A batch of points (N, d), and the sites that converged there."""

    points: Floats
    sites: FittedSites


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
    # The last evaluation, which spares `conditionals` the passes at the same points.
    _evaluated: dict[tuple[int, bytes], Evaluated] = field(default_factory=dict, init=False)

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
        """The solver with its sites converged at a point, more closely than a node's are."""
        at = self.scales(point[None])
        sites = sites_of(self.converge(at, self.tol / 50).sites)
        if sites.shift.ndim > 2:  # under the widest priors of a scan, any negative curvature would show
            sites = sites._replace(precision=semidefinite(sites.precision))
        if at.shapes is None:
            return replace(self, sites=sites)
        marginals = self.model.marginals(self.model.solve(at.roots, self.model.cells.products(sites), 1))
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
        self._evaluated.clear()
        converged = _each(lambda run: self._at_nodes(at.take(run)), runs, self.cost, "Integrating")
        for run, found in zip(runs, converged, strict=True):
            density[run] += found.log_mass
            change[run] = found.change
            if (kept := kept + sum(part.nbytes for part in found.sites)) <= _KEPT_SITES:
                self._evaluated[_key(points[run])] = Evaluated(points[run].copy(), found.sites)
        # Passes converge geometrically, so what is left is a fraction of the last change.
        return Values.without_lines(density, change / 4)

    def conditionals(self, nodes: Nodes) -> Iterator[Conditional]:
        regression = None if self.anchors is None else self.regression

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

    def last_evaluation(self) -> list[Evaluated]:
        """Its batches, as far as they were kept."""
        return [*self._evaluated.values()]

    def with_anchors(self, batches: list[Evaluated]) -> "PropagationSolver":
        """The solver that takes its sites from a regression on these."""
        solver = replace(self, anchors=np.concatenate([batch.points for batch in batches]))
        solver._evaluated.update((_key(batch.points), batch) for batch in batches)
        return solver

    @cached_property
    def regression(self) -> SiteRegression:
        """Of the sites at the `anchors`."""
        anchors = self.anchors
        assert anchors is not None
        parts = _each(lambda run: self._fitted(anchors[run]), self._runs(len(anchors)), self.cost, "Sites")
        return SiteRegression(self.model.cells, anchors, self.quantities.positive, FittedSites.joined(parts))

    def scales(self, points: Floats) -> NodeScales:
        logs = self.space.log_scales(points)[0]
        return NodeScales(len(points), self.space.roots(points, logs)[0], self.space.shapes(logs))

    def solve(self, points: Floats, sites: FittedSites | None) -> Solved:
        """The coefficients' Gaussians under these sites, or else under those of the `regression`."""
        products = (
            self.regression.products(points) if sites is None else self.model.cells.products(sites_of(sites))
        )
        return self.model.solve(self.scales(points).roots, products, len(points))

    def marginals(self, conditional: Conditional) -> tuple[Floats, Floats]:
        """`SiteModel.marginals` at the nodes of a batch."""
        assert isinstance(conditional.lead, SparseEffects)
        return self.model.marginals(
            Solved(np.zeros(0), conditional.centre, conditional.root, conditional.lead)
        )

    def matched_at(self, point: Floats) -> tuple[Solved, Match]:
        """The Gaussian and the tilted distributions, once the sites have converged at a single point."""
        at = self.scales(point[None])
        solved, fitted = self._solved(
            point[None], self.converge(at, self.tol).sites if self.anchors is None else None
        )
        sites = sites_of(fitted)
        return solved, match(self.model.cells.likelihood.at(at.shapes), sites, *self.model.marginals(solved))

    def converge(self, at: NodeScales, goal: float, *, by_level: bool = False) -> Converged:
        """`run_passes` from the sites of the mode."""
        sites, products, _ = self._starts(at)
        return run_passes(self.model, at, sites, products, goal=goal, by_level=by_level)

    def _starts(self, at: NodeScales) -> tuple[Sites, SiteProducts, Floats | float]:
        """The sites from which the nodes start, with their products and the log of their constant."""
        if self.by_shape is None or at.shapes is None:
            return self.sites, self._frozen, 0.0
        return self.by_shape.at(at.shapes)

    def _at_nodes(self, at: NodeScales) -> Converged:
        return self.converge(at, self.tol / 5, by_level=self.by_level)

    def _fitted(self, points: Floats) -> FittedSites:
        """The converged sites at a batch of points."""
        known = self._evaluated.pop(_key(points), None)
        return (known or self._at_nodes(self.scales(points))).sites

    def _solved(self, points: Floats, sites: FittedSites | None) -> tuple[Solved, FittedSites]:
        """`solve`, and the sites that it took."""
        return self.solve(points, sites), sites or self.regression.sites(points)

    def _restored(self, points: Floats, sites: FittedSites | None) -> tuple[SparseEffects, FittedSites]:
        solved, sites = self._solved(points, sites)
        return solved.lead, sites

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


def _key(points: Floats) -> tuple[int, bytes]:
    """With no free scale, batches differ in their length alone."""
    return len(points), points.tobytes()


def _each(
    function: Callable[[slice], Result], runs: list[slice], cost: float, label: str
) -> Iterator[Result]:
    """The function of each run of nodes, which take `cost` nanoseconds each."""
    worthwhile = len(runs) > 1 and worth_threads(cost * runs[-1].stop)
    return reporting(in_parallel(function, runs, worthwhile), len(runs), label)
