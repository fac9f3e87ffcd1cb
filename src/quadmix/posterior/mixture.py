"""The posterior on every path: a rule's nodes, and a solver's Gaussian at each."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import ClassVar, Self

import numpy as np
import scipy

from quadmix.arrays import Bools, Floats, Ints, systematic_sample
from quadmix.errors import AccuracyWarning, warn
from quadmix.integration.shorten import shorten
from quadmix.integration.target import Nodes, Rule
from quadmix.linalg.stacks import BLOCK
from quadmix.posterior import running_moments
from quadmix.posterior.coefficient_draws import Drawn, draw, draw_size, lead_shape
from quadmix.posterior.coefficient_moments import coefficient_moments, unbounded
from quadmix.posterior.functionals import Functionals, restate, user_coefficients
from quadmix.posterior.interface import (
    BALANCED_DRAWS,
    KEPT_DRAWS,
    Combinations,
    Components,
    Draws,
    Observed,
    Scores,
)
from quadmix.posterior.leave_out.at_a_node import HeldOut
from quadmix.posterior.leave_out.expected_outcomes import left_out_means
from quadmix.posterior.leave_out.gaussian_rows import GaussianRows
from quadmix.posterior.leave_out.units import score_blocks, score_rows
from quadmix.posterior.mixture_quantiles import mixture_quantiles, quantile_features
from quadmix.posterior.node_store import NodeStore
from quadmix.progress import batches
from quadmix.solvers.conditional import Conditional, Solver
from quadmix.solvers.layout import Layout
from quadmix.solvers.tails import Tails
from quadmix.threads import in_parallel, worth_threads

_PROBES = 20
_DRAWS_AT_ONCE = 256
_SHARED_NODES, _FEW_AXES = 256, 3
_SEED = 20_220_101


@dataclass(frozen=True)
class Mixture:
    """See `Posterior`."""

    solver: Solver
    rule: Rule
    store: NodeStore  # the Gaussians at the rule's nodes
    layout: Layout
    tails: Tails
    tol: float
    error: float
    mean: Floats  # of every coefficient
    sd: Floats
    working_covariance: Floats | None = None  # see `CoefficientMoments`; None on a loaded fit

    _slow_draws: ClassVar[float] = 5e9  # nanoseconds for a Gaussian at each, past which draws share them

    @classmethod
    def of(cls, solver: Solver, rule: Rule, layout: Layout, tails: Tails, tol: float) -> Self:
        """With the coefficients' moments worked out. Its `error` is the rule's alone."""
        store = NodeStore(solver, rule.nodes)
        mean, sd, covariance = coefficient_moments(store.conditionals(), layout, tails)
        return cls(
            solver,
            rule,
            store,
            layout,
            tails,
            tol=tol,
            error=rule.error,
            mean=mean,
            sd=sd,
            working_covariance=covariance,
        )

    @property
    def method(self) -> str:
        return self.layout.path.method

    @property
    def log_evidence(self) -> float:
        return self.rule.log_integral

    @property
    def quantile_tol(self) -> float:
        return min(100 * self.tol, max(4 * self.tol, 0.01))

    def coefficient_moments(self) -> tuple[Floats, Floats]:
        return self.mean, self.sd

    def scale_moments(self) -> tuple[Floats, Floats]:
        return self.solver.space.printed(self.rule.mean), self.solver.space.printed(self.rule.sd, fixed=False)

    def scale_nodes(self) -> tuple[Floats, Floats]:
        nodes = self.rule.every_node
        return nodes.weights.ravel(), self._scales(nodes.points, nodes.inner)

    def fixed_covariance(self, rows: Floats) -> Floats:
        if self.working_covariance is None:
            return self.covariance(Combinations(rows, (None,) * len(self.layout.shapes)))
        working = rows @ self.layout.frame[:-1]
        return working @ self.working_covariance @ working.T

    def scale_quantiles(self, probabilities: Floats, enough: float = 0.0) -> Floats:
        key, tol = tuple(probabilities), max(self.quantile_tol, enough)
        if (key, tol) not in self._scale_quantiles:
            links, error = self.rule.quantiles(self.solver, probabilities, min(max(tol / 2, self.error), 0.5))
            values = self.solver.space.printed(self.solver.quantities.values(links.T)).T
            self._scale_quantiles[key, tol] = values, error
        values, error = self._scale_quantiles[key, tol]
        if error > max(tol, 4 * self.error):
            message = f"The intervals of the sds are only good to about {error:.0e} posterior sds."
            warn(f"{message} Their means and sds are not affected.", AccuracyWarning)
        return values.copy()

    def moments(self, combinations: Combinations) -> tuple[Floats, Floats]:
        mean, sd = np.empty((2, len(combinations)))
        for rows in self._chunks(combinations, 0):
            functionals = restate(combinations.take(rows), self.layout)
            mean[rows], spread = self._moments(functionals)
            sd[rows] = np.where(self._unbounded(functionals), np.inf, spread)
        return mean, sd

    def covariance(self, combinations: Combinations) -> Floats:
        functionals = restate(combinations, self.layout)
        found = running_moments.covariance(
            functionals, self._conditionals_for(functionals), self._moments(functionals)[0]
        )
        infinite = np.flatnonzero(self._unbounded(functionals))
        found[np.ix_(infinite, infinite)] = np.nan
        found[infinite, infinite] = np.inf
        return found

    def quantiles(self, combinations: Combinations, probabilities: Floats) -> Floats:
        found = np.empty((len(combinations), len(probabilities)))
        for rows in self._chunks(combinations, 100):
            found[rows] = self._quantiles(combinations.take(rows), probabilities)
        return found

    def components(self, combinations: Combinations) -> Iterator[Components]:
        functionals = restate(combinations, self.layout)
        for conditional in self._conditionals_for(functionals):
            for part in conditional.split(BLOCK / (len(combinations) + 1)):
                mean, variance = (v.reshape(part.weights.size, -1) for v in functionals.gaussians(part))
                yield Components(part.weights.ravel(), mean, variance)

    def draws(self, count: int, rng: np.random.Generator) -> Iterator[Draws]:
        nodes = self.rule.draw(self.solver, count, rng)
        if count > _SHARED_NODES and (count * self.solver.cost > self._slow_draws or not nodes.points.size):
            for some in batches(count, max(KEPT_DRAWS / (len(self.mean) + 1), 1)):
                yield from self._draws_sharing_nodes(nodes.take(some), rng)
            return
        for conditional in self.solver.conditionals(nodes):
            node = np.arange(len(conditional.index))
            yield from self._draws(nodes, conditional, node, np.zeros_like(node), rng, False)

    def _draws_sharing_nodes(self, drawn: Nodes, rng: np.random.Generator) -> Iterator[Draws]:
        """Independent draws that share a few hundred Gaussians, where one for each would be slow.

        On a lattice each keeps its own scales, and takes the coefficients' Gaussian from the nearest of some
        of them. In more dimensions that would be far off, so the scales are drawn from the rule's nodes.
        """
        count, size = drawn.points.shape
        if self.solver.has_inner or 0 < size <= _FEW_AXES:
            where = np.hstack([drawn.points, drawn.inner[:, : int(self.solver.has_inner)]])
            where /= where.std(axis=0) + 1e-300
            nodes = drawn.take(slice(_SHARED_NODES))
            which = np.asarray(scipy.spatial.KDTree(where[: len(nodes)]).query(where)[1])
            conditionals = self.solver.conditionals(nodes)
        else:
            nodes, conditionals = self.rule.nodes, iter(self.conditionals())
            which = np.asarray(rng.choice(len(nodes), count, p=nodes.weights[:, 0]))
        parts: list[Draws] = []
        places = []
        for c in conditionals:
            place, node = np.nonzero(which[:, None] == c.index)
            parts += self._draws(nodes, c, node, np.zeros_like(node), rng, False) if len(node) else []
            places.append(place)
        draws = Draws.joined(parts).take(np.argsort(np.concatenate(places)))
        if nodes is not self.rule.nodes:
            draws = replace(draws, scales=self._scales(drawn.points, drawn.inner))
        return (draws.take(some) for some in batches(count, _DRAWS_AT_ONCE))

    def _scales(self, points: Floats, inner: Floats) -> Floats:
        """(N · I, scales) as they are printed, from outer coordinates (N, d) and inner ones (N, I)."""
        quantities = self.solver.quantities
        links = self.solver.links(points)[:, None] + inner[:, :, None] * quantities.scaled
        return self.solver.space.printed(quantities.values(links)).reshape(inner.size, -1)

    def balanced_draws(self) -> Iterator[Draws]:
        return iter(self._kept_draws) if BALANCED_DRAWS * len(self.mean) <= KEPT_DRAWS else self._balanced()

    @cached_property
    def _kept_draws(self) -> list[Draws]:
        draws = Draws.joined(list(self._balanced()))
        return [draws.take(some) for some in batches(BALANCED_DRAWS, _DRAWS_AT_ONCE)]

    def _balanced(self) -> Iterator[Draws]:
        """A systematic sample of the nodes, and at each a draw of the coefficients with its mirror image."""
        nodes = self.rule.nodes
        picks = systematic_sample(nodes.weights, BALANCED_DRAWS // 2)
        outer, inner = np.divmod(picks, nodes.weights.shape[1])

        def drawn(c: Conditional) -> Iterator[Draws]:
            which, node = np.nonzero(outer[:, None] == c.index)
            rng = np.random.default_rng([_SEED, int(c.index[0])])
            return self._draws(nodes, c, node, inner[which], rng, True) if len(node) else iter(())

        if BALANCED_DRAWS * len(self.mean) > KEPT_DRAWS:
            return chain.from_iterable(map(drawn, self.conditionals()))
        threads = worth_threads(len(nodes) * self.solver.cost / 10)
        return chain.from_iterable(in_parallel(lambda c: list(drawn(c)), self.conditionals(), threads))

    def leave_out(self, observed: Observed, blocks: Ints | None = None) -> Scores:
        held = self._held_out(observed, in_blocks=blocks is not None)
        return (
            score_rows(self, observed, held) if blocks is None else score_blocks(self, observed, held, blocks)
        )

    def left_out_means(self, observed: Observed) -> Floats:
        return left_out_means(self, observed, self._held_out(observed, in_blocks=False))

    def _held_out(self, observed: Observed, *, in_blocks: bool) -> HeldOut:
        return GaussianRows.of(observed)

    def conditionals(self) -> Iterable[Conditional]:
        """The Gaussians at the rule's nodes."""
        return self.store.conditionals()

    def _conditionals_for(self, functionals: Functionals) -> Iterable[Conditional]:
        """The same, with no lead unless the combinations need it."""
        return self.store.conditionals(lead=functionals.lead is not None)

    @cached_property
    def _scale_quantiles(self) -> dict[tuple[tuple[float, ...], float], tuple[Floats, float]]:
        return {}

    def _chunks(self, combinations: Combinations, each: int) -> Iterator[slice]:
        layout = self.layout
        width = (
            sum(layout.widths)
            + len(layout.frame)
            + (0 if layout.rotation is None else layout.rotation.shape[1])
        )
        return batches(len(combinations), 4 * BLOCK / (width + each))

    def _unbounded(self, functionals: Functionals) -> Bools:
        return unbounded(functionals, self.tails, self.layout)

    def _moments(self, functionals: Functionals) -> tuple[Floats, Floats]:
        running = running_moments.Running(len(functionals.other))
        for conditional in self._conditionals_for(functionals):
            running_moments.add_combinations(running, functionals, conditional, conditional.pooled())
        return running.mean, running.sd

    def _gaussians(self, functionals: Functionals, nodes: Nodes | None = None) -> tuple[Floats, Floats]:
        """(nodes, m) means and variances, at the rule's nodes or the given ones."""
        shape = (self.rule.nodes if nodes is None else nodes).weights.shape
        means, variances = np.empty((2, *shape, len(functionals.other)))
        for conditional in (
            self._conditionals_for(functionals) if nodes is None else self.solver.conditionals(nodes)
        ):
            for part in conditional.split(BLOCK / len(functionals.other)):
                means[part.index], variances[part.index] = functionals.gaussians(part)
        return means.reshape(shape[0] * shape[1], -1), variances.reshape(shape[0] * shape[1], -1)

    def _quantiles(self, combinations: Combinations, probabilities: Floats) -> Floats:
        """Many combinations are solved on a short mixture that a few of them, the probes, have chosen.

        Those that it does not serve well enough supply the next probes.
        """
        nodes, tol = self.rule.nodes, self.quantile_tol / 40
        weights = nodes.weights.ravel()
        order = np.argsort(weights)
        matter = np.sort(
            order[np.cumsum(weights[order]) > 2 * tol * np.minimum(probabilities, 1 - probabilities).min()]
        )
        weights = weights[matter] / weights[matter].sum()
        found, left = np.empty((len(combinations), len(probabilities))), np.arange(len(combinations))

        def in_full(rows: Ints) -> tuple[Floats, Floats]:
            means, variances = (
                v[matter] for v in self._gaussians(restate(combinations.take(rows), self.layout))
            )
            found[rows] = mixture_quantiles(weights, means, variances, probabilities, tol)[0]
            return means, variances

        errors = np.zeros(len(left))
        # A short mixture is of no use where working out its nodes anew costs more than summing over all.
        worthwhile = self.solver.cost < 2 * len(weights) * len(left)
        while worthwhile and len(left) > 12 and len(left) * len(weights) > 30_000 and len(weights) > 60:
            left = left[np.argsort(errors, kind="stable")]
            probes = left[np.linspace(0, len(left) - 1, min(len(left) // 4 + 1, _PROBES)).astype(np.intp)]
            few, null_rule = shorten(
                nodes, matter, quantile_features(weights, *in_full(probes), found[probes]), tol
            )
            left = np.setdiff1d(left, probes)
            means, variances = self._gaussians(restate(combinations.take(left), self.layout), few)
            found[left], errors = mixture_quantiles(
                few.weights[:, 0], means, variances, probabilities, tol, null_rule
            )
            good = errors <= 2 * tol
            left, errors = left[~good], errors[~good]
            if good.mean() < 0.1:
                break
        for rows in batches(len(left), 4 * BLOCK / nodes.weights.size):
            in_full(left[rows])
        return found

    def _draws(
        self, nodes: Nodes, c: Conditional, node: Ints, inner: Ints, rng: np.random.Generator, paired: bool
    ) -> Iterator[Draws]:
        layout = self.layout
        rank = 0 if layout.rotation is None else len(layout.rotation)
        outside = rank if rank > lead_shape(c)[2] else 0
        skewed = self._skewing(c)
        for rows in batches(len(node), BLOCK / (draw_size(c) + rank)):
            drawn = skewed(draw(c, node[rows], inner[rows], outside, rng, paired), paired)
            sigma, outer = c.sigma[drawn.node, drawn.inner], c.index[drawn.node]
            roots = tuple(_square(root[drawn.node]) * sigma[:, None, None] for root in c.term_roots)
            unseen = roots[layout.path.lead[0]][:, 0] * drawn.outside if outside else None
            scales = self._scales(nodes.points[outer], nodes.inner[outer, drawn.inner, None])
            dispersion = sigma if self.solver.space.priors.shape is None else scales[:, -1]
            if self.solver.space.priors.sigmas:
                roots, dispersion = roots[:-1], roots[-1][:, :, 0]
            yield Draws(scales, *user_coefficients(layout, drawn.beta, drawn.lead, unseen), roots, dispersion)

    def _skewing(self, c: Conditional) -> Callable[[Drawn, bool], Drawn]:
        """What turns Gaussian draws at these nodes, which may be paired, into the posterior's."""
        return lambda drawn, paired: drawn


def _square(roots: Floats) -> Floats:
    """The (s, q, q) roots of a term's covariance. With a rho, the solver has a row of two for its one sd."""
    return roots if roots.shape[1] == roots.shape[2] else np.linalg.norm(roots, axis=2, keepdims=True)
