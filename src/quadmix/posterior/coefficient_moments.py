"""The mean and sd of every coefficient, which a fit computes at once."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from quadmix.arrays import Bools, Floats
from quadmix.posterior import running_moments
from quadmix.posterior.functionals import Functionals, restate
from quadmix.progress import batches
from quadmix.solvers.conditional import Conditional
from quadmix.solvers.gaussian.tails import Tails
from quadmix.solvers.layout import Layout
from quadmix.solvers.linalg import BLOCK


class CoefficientMoments(NamedTuple):
    mean: Floats
    sd: Floats
    working_covariance: Floats  # (p + 1, p + 1) of the solver's fixed effects and the constant 1


def unbounded(functionals: Functionals, tails: Tails, layout: Layout) -> Bools:
    """Which combinations have an infinite variance."""
    infinite = tails.orders < 2
    if not infinite.any():
        return np.zeros(len(functionals.other), dtype=bool)
    starts = np.cumsum([0, *(shape.size * (shape.size + 1) // 2 for shape in layout.shapes)])
    heavy = [
        infinite[start : start + shape.size] for start, shape in zip(starts, layout.shapes, strict=False)
    ]
    effects = tails.directions.shape[1] - functionals.other.shape[1]
    levels = effects // max(sum(layout.shapes[term].size for term in layout.path.lead), 1)
    return functionals.unbounded(tails.directions, levels, heavy, bool(infinite[starts[-1] :].any()))


def coefficient_moments(
    conditionals: Iterable[Conditional], layout: Layout, tails: Tails
) -> CoefficientMoments:
    """The mean and sd of the fixed effects, then of each term's coefficients, in one pass over the nodes."""
    path, shapes, k = layout.path, layout.shapes, sum(layout.widths)
    mapped = {
        term: [
            restate(own.take(rows), layout)
            for rows in batches(len(own), 4 * BLOCK / (k + shape.levels**0.5 * 30))
        ]
        for term, shape in enumerate(shapes)
        if layout.bases[term] is not None or term in layout.mean_terms or (path.rotated and term in path.lead)
        for own in [running_moments.selection(layout, term)]
    }
    others = {term: [running_moments.Running(len(f.other)) for f in own] for term, own in mapped.items()}
    lead: running_moments.ByClass | running_moments.ByLevel | None = None
    beta = running_moments.Running(k + len(layout.frame) - 1)
    fixed = running_moments.RunningCovariance(len(layout.frame))
    for conditional in conditionals:
        pooled = conditional.pooled()
        running_moments.add_beta(beta, layout.frame, pooled)
        fixed.add(pooled.weights, pooled.mean[:, k:], pooled.covariance[:, k:, k:])
        if any(term not in mapped for term in path.lead):
            if lead is None:
                lead = (
                    running_moments.ByClass
                    if running_moments.ByClass.suits(conditional.lead)
                    else running_moments.ByLevel
                )(conditional.lead)
            lead.take_in(conditional.lead, pooled)
        for term, own in mapped.items():
            for running, functionals in zip(others[term], own, strict=True):
                running_moments.add_combinations(running, functionals, conditional, pooled)

    found = {term: np.hstack([[r.mean, r.sd] for r in own]) for term, own in others.items()}
    both, start = np.array([beta.mean, beta.sd]), 0
    for term, stop, width in zip(path.rest, np.cumsum(layout.widths, dtype=int), layout.widths, strict=True):
        found.setdefault(term, both[:, stop - width : stop])
    effects = np.zeros((2, 0)) if lead is None else lead.result()
    for term in path.lead:
        if term not in found:
            own_effects = effects[:, start : start + shapes[term].rank]
            found[term] = own_effects.reshape(2, shapes[term].size, -1).transpose(0, 2, 1).reshape(2, -1)
        start += shapes[term].rank
    mean, sd = np.hstack([both[:, k:], *(found[term] for term in range(len(shapes)))])
    if (tails.orders < 2).any():
        selections = (running_moments.selection(layout, term) for term in (None, *range(len(shapes))))
        sd[np.concatenate([unbounded(restate(own, layout), tails, layout) for own in selections])] = np.inf
    return CoefficientMoments(mean, sd, fixed.covariance)
