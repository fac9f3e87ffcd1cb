"""Leaving out rows for which Gaussian sites stand in.

Some of a cell's rows, a part, take their share of the cell's site with them. That is a Gaussian calculation.
What the site misses of them is the ratio of the cell's tilted masses with and without the part.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from quadmix.arrays import Floats, Ints, totals
from quadmix.design.repeated_rows import distinct_rows
from quadmix.families.likelihood import Likelihood
from quadmix.posterior.functionals import Functionals, restate
from quadmix.posterior.interface import Combinations, Observed
from quadmix.posterior.leave_out.at_a_node import AtNodes, Blocks, Quadratic
from quadmix.solvers.conditional import Conditional
from quadmix.solvers.layout import Layout
from quadmix.solvers.propagation.tilted import Sites, tilt

_LEAST_VARIANCE = 1e-12  # of a predictor, as in the solver: a row of zeros has none
_LEAST_RATIO = 1e-9  # of the precisions without and with a part, 1 − leverage; below this it is rounding


class _Parts(NamedTuple):
    """Some parts at some nodes: (parts, N) each."""

    sites: Sites  # their shares
    mean: Floats  # of the predictor
    variance: Floats
    corrections: tuple[Floats, Floats]  # what the sites miss of the log density, left out and left in

    def log_density(self, sign: int) -> Floats:
        """s · log E[site^s] plus its correction, left out (s = −1) or left in (+1): (parts, N).

        For the predictor's marginal N(m, v), the site's precision τ, and the slope g of its log at m,

            s · log E[site^s] = log site(m) + s · (g² v / (1 + s τ v) − log(1 + s τ v)) / 2
        """
        ratio = np.maximum(1 + sign * self.sites.precision * self.variance, _LEAST_RATIO)
        quadratic_form = self.sites.slope(self.mean) ** 2 * self.variance / ratio
        level = self.corrections[sign > 0] + self.sites.log_density(self.mean)
        logs: Floats = level + sign * (quadratic_form - np.log(ratio)) / 2
        return logs


@dataclass(frozen=True)
class SiteRows:
    """A `HeldOut` of parts of the fit's cells."""

    first: Ints
    part: Ints
    likelihood: Likelihood  # of each part
    log_constants: Floats  # (parts,)
    cell: Ints  # (parts,)
    cells: Likelihood

    cost = 1.0  # each part has its tilts at each node

    @classmethod
    def of(cls, observed: Observed, cells: Likelihood, *, whole_cells: bool) -> "SiteRows":
        """A part is a whole cell, or one copy of a row, which then stands for all rows that equal it."""
        cell = distinct_rows(observed.rows)
        rows = type(cells)(observed.y, observed.sizes).beside(cells.take(cell[1]))
        if whole_cells:
            (first, part), copies = cell, observed.copies
        else:
            first, part = distinct_rows(observed.rows, observed.y, observed.sizes)
            copies = 1.0 * (first[part] == np.arange(len(part)))
        constants = totals(part, copies * rows.log_constants())
        likelihood = rows.merged(part, copies).beside(rows.take(first))
        return cls(first, part, likelihood, constants, cell[1][first], cells)

    def singly(self, layout: Layout, predictors: Combinations, parts: Ints) -> AtNodes:
        functionals = restate(predictors, layout)

        def at(conditional: Conditional) -> Floats:
            found = self._at(conditional, functionals, parts)
            return np.stack([found.log_density(-1).T, found.log_density(1).T])[:, :, None]

        return at

    def root_weights(self, parts: Ints) -> Floats:
        """Ones, as the sites' precisions differ from node to node."""
        return np.ones(len(parts))

    def quadratic(
        self, layout: Layout, predictors: Combinations, parts: Ints, blocks: Blocks
    ) -> Callable[[Conditional, Floats, Floats], Quadratic]:
        """The sum of the log sites, so H = Qᵀ diag(precision) Q. The parts' corrections add up."""
        functionals, basis = restate(predictors, layout), blocks.basis

        def summed(values: Floats) -> Floats:
            sums: Floats = blocks.padded(values.T).sum(axis=2)[:, None]
            return sums

        def at(conditional: Conditional, mean: Floats, covariance: Floats) -> Quadratic:
            sites, predictor, _, corrections = self._at(conditional, functionals, parts)
            curvature = (basis.swapaxes(1, 2) * blocks.padded(sites.precision.T)[:, :, None]) @ basis
            return Quadratic(
                level=summed(sites.log_density(predictor)),
                slope=(blocks.padded(sites.slope(predictor).T)[:, :, None] @ basis)[:, None, :, 0],
                covariance=covariance,
                leverage=curvature[:, None] @ covariance,
                corrections=(summed(corrections[0]), summed(corrections[1])),
            )

        return at

    def _at(self, conditional: Conditional, functionals: Functionals, parts: Ints) -> _Parts:
        """The parts' sites, marginals and corrections at the nodes.

        A part's site is its cell's to the power (part's size / cell's size). With Z_s from `log_mass`, the
        corrections are log Z₀ − log Z₋₁ left out and log Z₁ − log Z₀ left in, plus the part's log constant.
        """
        assert conditional.sites is not None
        mean, variance = (values[:, 0].T for values in functionals.gaussians(conditional))
        variance = np.maximum(variance, _LEAST_VARIANCE)
        whole = Sites(
            conditional.sites.precision[self.cell[parts]], conditional.sites.shift[self.cell[parts]]
        )
        cells, leaving = self.cells.take(self.cell[parts]), self.likelihood.take(parts)
        share = (leaving.size / cells.size)[:, None]
        sites = Sites(share * whole.precision, share * whole.shift)
        mean = mean - cells.origin[:, None]

        def log_mass(sign: int) -> Floats:
            """log Z_s: the cell's tilted mass with the part taken out (−1), as it is (0), or in twice (1).

            The marginal, the cell's site and the cell's likelihood each take the part's factor to the power
            s.
            """
            new_variance = variance / np.maximum(1 + sign * sites.precision * variance, _LEAST_RATIO)
            return tilt(
                cells.times(leaving, sign),
                Sites((1 + sign * share) * whole.precision, (1 + sign * share) * whole.shift),
                mean + sign * new_variance * sites.slope(mean),
                np.sqrt(new_variance),
            ).log_mass

        present, constants = log_mass(0), self.log_constants[parts, None]
        corrections = constants + present - log_mass(-1), constants + log_mass(1) - present
        return _Parts(sites, mean, variance, corrections)
