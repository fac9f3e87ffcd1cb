"""The mean and sd of every coefficient, which a fit computes at once."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from quadmix.arrays import Bools, Floats
from quadmix.linalg.stacks import BLOCK
from quadmix.posterior import running_moments
from quadmix.posterior.functionals import Functionals, restate
from quadmix.progress import batches
from quadmix.solvers.conditional import Conditional
from quadmix.solvers.layout import Layout
from quadmix.solvers.tails import Tails


class CoefficientMoments(NamedTuple):
    mean: Floats
    sd: Floats
    working_covariance: Floats  # (p + 1, p + 1) of the solver's fixed effects and the constant 1


def unbounded(functionals: Functionals, tails: Tails, layout: Layout) -> Bools:
    """(m,) which combinations have an infinite variance: see `Functionals.unbounded`."""
    infinite = tails.orders < 2
    if not infinite.any():
        return np.zeros(len(functionals.other), dtype=bool)
    starts = layout.scale_starts
    heavy = [
        infinite[start : start + shape.size] for start, shape in zip(starts, layout.shapes, strict=False)
    ]
    return functionals.unbounded(tails.directions, heavy, infinite[starts[-1] :])


def coefficient_moments(
    conditionals: Iterable[Conditional], layout: Layout, tails: Tails
) -> CoefficientMoments:
    """The mean and sd of the fixed effects, then of each term's coefficients, in one pass over the nodes.

    Each is a mixture's, by the law of total variance. Most are read from the solver's own coefficients; a
    term with a basis, a rotation or a group mean is a set of linear combinations of them.
    """
    path, shapes, k = layout.path, layout.shapes, sum(layout.widths)
    # Batches bound memory: a combination is budgeted its k numbers on the rest, and 30 √levels for its term.
    mapped = {
        term: [
            restate(selection.take(rows), layout)
            for rows in batches(len(selection), 4 * BLOCK / (k + shape.levels**0.5 * 30))
        ]
        for term, shape in enumerate(shapes)
        if layout.bases[term] is not None or term in layout.mean_terms or (path.rotated and term in path.lead)
        for selection in [running_moments.selection(layout, term)]
    }
    others = {term: [running_moments.Running(len(f.other)) for f in parts] for term, parts in mapped.items()}
    lead: running_moments.ByClass | running_moments.ByLevel | None = None
    beta = running_moments.Running(k + len(layout.frame) - 1)
    fixed = running_moments.RunningCovariance(len(layout.frame))
    for conditional in conditionals:
        pooled = conditional.pooled()
        running_moments.add_beta(beta, layout.frame, pooled)
        fixed.add(pooled.weights, pooled.mean[:, k:], pooled.covariance[:, k:, k:])
        if conditional.lead is not None and any(term not in mapped for term in path.lead):
            lead = lead or running_moments.lead_moments(conditional.lead)
            lead.take_in(conditional.lead, pooled)
        for term, parts in mapped.items():
            for running, functionals in zip(others[term], parts, strict=True):
                running_moments.add_combinations(running, functionals, conditional, pooled)

    found = {term: np.hstack([[r.mean, r.sd] for r in parts]) for term, parts in others.items()}
    both = np.array([beta.mean, beta.sd])
    for term, span in layout.rest_spans.items():
        found.setdefault(term, both[:, span])
    if lead is not None:
        found = layout.by_term(lead.result().reshape(2, layout.lead_size, -1).swapaxes(0, 1)) | found
    mean, sd = np.hstack([both[:, k:], *(found[term] for term in range(len(shapes)))])
    if (tails.orders < 2).any():
        selections = (running_moments.selection(layout, term) for term in (None, *range(len(shapes))))
        sd[np.concatenate([unbounded(restate(s, layout), tails, layout) for s in selections])] = np.inf
    return CoefficientMoments(mean, sd, fixed.covariance)
