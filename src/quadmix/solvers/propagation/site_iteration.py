"""The passes of expectation propagation, which move all sites at once until they match their cells."""

from typing import NamedTuple

import numpy as np

from quadmix.arrays import Floats, Ints
from quadmix.linalg.stacks import EPS
from quadmix.solvers.conditional import FittedSites
from quadmix.solvers.propagation.cell_design import SiteProducts
from quadmix.solvers.propagation.matching.moment_matching import Match, match
from quadmix.solvers.propagation.site_model import SiteModel, Solved
from quadmix.solvers.propagation.sites import Sites

_MOST_PASSES = 80
_LEAST_DAMPING = 0.1


class NodeScales(NamedTuple):
    """What the model depends on at N nodes."""

    size: int  # N
    roots: list[Floats]  # for each term (N, q, q), of its prior covariance
    shapes: Floats | None  # (N,)

    def take(self, nodes: slice | Ints) -> "NodeScales":
        shapes = None if self.shapes is None else self.shapes[nodes]
        return NodeScales(len(np.arange(self.size)[nodes]), [root[nodes] for root in self.roots], shapes)


class Converged(NamedTuple):
    """The sites at N nodes, once they have stopped moving."""

    sites: FittedSites
    log_mass: Floats  # (N,) the approximate marginal likelihood
    change: Floats  # (N,) how far the last pass still moved it, or a cell in its sds; and the rounding


def run_passes(
    model: SiteModel, at: NodeScales, sites: Sites, products: SiteProducts, *, goal: float, by_level: bool
) -> Converged:
    """From `sites` and their `products`, until at each node a pass changes under `goal`.

    If `by_level`, the result includes the level correction.
    """
    count = at.size
    log_masses, changes, finished = np.full(count, np.inf), np.empty(count), []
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
        rounding = 40 * EPS * solved.lead.covariance.loss  # of which the solver counts a quarter
        done = (change <= np.maximum(goal, rounding)) | (passes == _MOST_PASSES)
        log_masses[active], changes[active] = log_mass + gain * (change <= goal), change + rounding
        last_mean, last_step = matched.mean, step
        if done.any():
            ended = slice(None) if done.all() else np.flatnonzero(done)
            final = matched.fitted(sites, ended)
            if by_level and (factor := model.cells.largest_factor):
                roots = [now.roots[term][ended] for term in factor.terms]
                gain, pull = matched.level_correction(factor, roots, ended)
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
    return Converged(_in_order(finished), log_masses, changes)


def _in_order(finished: list[tuple[Ints, FittedSites]]) -> FittedSites:
    """The sites of all the nodes, from those that ended in each pass."""
    nodes, parts = [nodes for nodes, _ in finished], [sites for _, sites in finished]
    return parts[0] if len(parts) == 1 else FittedSites.joined(parts).take(np.argsort(np.concatenate(nodes)))


def _next_pass(model: SiteModel, solved: Solved, matched: Match) -> tuple[Floats, Floats]:
    """(N,) how much a further pass would still change, and what it would add to the log mass.

    The log mass is stationary where the sites converge, so it gains only to second order: half of Newton's
    decrement from the means, and from the variances at most Σ (δτ)² v / 4τ, for sites of precision τ and
    marginals of variance v. Each cell's effect on itself is exact already, and is left out.
    """
    pulls, own, bends = matched.expected_change()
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
