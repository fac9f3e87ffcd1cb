"""Leaving out rows for which Gaussian sites stand in.

Some of a cell's rows, a part, take their share of the cell's site with them. That is a Gaussian calculation.
What the site misses of them is the ratio of the cell's tilted masses with and without the part.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from quadmix.arrays import Floats, Ints, Matrix, totals
from quadmix.design.repeated_rows import distinct_rows
from quadmix.families.likelihood import Likelihood
from quadmix.families.links import Link, Predictors
from quadmix.posterior.functionals import restate
from quadmix.posterior.interface import Combinations, Observed
from quadmix.posterior.leave_out.at_a_node import AtNodes, Blocks, Quadratic
from quadmix.solvers.conditional import Conditional
from quadmix.solvers.layout import Layout
from quadmix.solvers.propagation.cell_design import LEAST_VARIANCE, CellDesign
from quadmix.solvers.propagation.matching.moment_matching import tilted_log_mass
from quadmix.solvers.propagation.matching.tilted import tilt
from quadmix.solvers.propagation.propagation_solver import PropagationSolver
from quadmix.solvers.propagation.sites import Sites, as_sites

_Marginals = Callable[[Conditional], tuple[Floats, Floats]]


class _Parts(NamedTuple):
    """Some parts at some nodes: (parts, N) each, after any axes of their predictors."""

    sites: Sites  # their shares
    mean: Floats  # of the predictors
    of_sites: tuple[Floats, Floats]  # s · log E[site^s] under the marginal, for s = −1 and +1
    corrections: tuple[Floats, Floats]  # what the sites miss of the log density, left out and left in


@dataclass(frozen=True)
class SiteRows:
    """A `HeldOut` of parts of the fit's cells."""

    first: Ints
    part: Ints
    likelihood: Likelihood  # of each part
    log_constants: Floats  # (parts,)
    outcomes: Likelihood  # the distinct ones, if there is a shape
    copies: Matrix  # (parts, outcomes) how often each part has them
    cell: Ints  # (parts,)
    solver: PropagationSolver
    powers: Floats  # (2, parts) as in `Observed`

    cost = 1.0  # each part has its tilts at each node

    @classmethod
    def of(cls, observed: Observed, solver: PropagationSolver, *, whole_cells: bool) -> "SiteRows":
        """A part is a whole cell, or one copy of a row, which then stands for all rows that equal it."""
        family, cells = observed.family.non_conjugate, solver.model.cells.likelihood
        assert family is not None
        cell = distinct_rows(observed.rows, family.kept_apart(observed.rows))
        rows = family.likelihood_of(observed.rows).beside(cells.take(cell[1]))
        if whole_cells:
            (first, part), copies = cell, observed.copies
        else:
            apart = () if observed.powers is None else observed.powers
            first, part = distinct_rows(observed.rows, observed.y, observed.sizes, *apart)
            copies = 1.0 * (first[part] == np.arange(len(part)))
        constants = totals(part, copies * rows.log_constants())
        likelihood = rows.merged(part, copies).beside(rows.take(first))
        outcomes, outcome = rows.distinct_outcomes()
        by_outcome = sparse.csr_array((copies, (part, outcome)), shape=(len(first), len(outcomes)))
        powers = observed.exponents[:, first]
        return cls(first, part, likelihood, constants, outcomes, by_outcome, cell[1][first], solver, powers)

    def loadings(self, parts: Ints) -> Floats:
        return self.likelihood.take(parts).loadings

    def singly(self, layout: Layout, predictors: Callable[[], Combinations], parts: Ints) -> AtNodes:
        marginals = self._marginals(layout, predictors, parts)

        def at(conditional: Conditional) -> Floats:
            found = self._at(conditional, marginals, parts)
            logs: Floats = np.add(found.of_sites, found.corrections).swapaxes(1, 2)[:, :, None]
            return logs

        return at

    def expected(
        self, layout: Layout, predictors: Callable[[], Combinations], parts: Ints, link: Link
    ) -> AtNodes:
        """Under the cell's tilted distribution without the part, and with it: see `_at`."""
        marginals, leaving = self._marginals(layout, predictors, parts), self.likelihood.take(parts)

        def at(conditional: Conditional) -> Floats:
            (cells, whole), marginal = self._cells(conditional, parts), marginals(conditional)
            means = []
            for power in (self.powers[0, parts], np.zeros(len(parts))):
                change = (power * leaving.size / cells.size)[:, None]
                _, mean, sd = whole.power(change).times(*marginal)
                means.append(
                    _tilted_mean(link, cells.times(leaving, power), whole.power(1 + change), mean, sd)
                )
            return np.swapaxes(means, 1, 2)[:, :, None]

        return at

    def root_weights(self, parts: Ints) -> Floats:
        """Ones, as the sites' precisions differ from node to node."""
        return np.ones(len(parts) * self.solver.model.cells.dimension)

    def quadratic(
        self, layout: Layout, predictors: Combinations, parts: Ints, blocks: Blocks
    ) -> Callable[[Conditional, Floats, Floats], Quadratic]:
        """The sum of the log sites, so H = Qᵀ diag(precision) Q. The parts' corrections add up."""
        marginals, size = self._marginals(layout, lambda: predictors, parts), len(predictors) // len(parts)
        by_part = Blocks(blocks.block[::size], blocks.slot[::size] // size, blocks.basis[:, ::size])
        basis = blocks.basis.reshape(*by_part.basis.shape[:2], size, -1)

        def summed(values: Floats) -> Floats:
            sums: Floats = by_part.padded(values.T).sum(axis=2)[:, None]
            return sums

        def at(conditional: Conditional, mean: Floats, covariance: Floats) -> Quadratic:
            sites, predictor, _, corrections = self._at(conditional, marginals, parts)
            count = len(conditional.index)
            precision = by_part.padded(sites.precision.reshape(size, size, -1, count).swapaxes(2, 3))
            weighted = np.einsum("abnjp,jpbd->njpad", precision, basis).reshape(count, *blocks.basis.shape)
            slope = sites.slope(predictor).reshape(size, -1, count).T.reshape(count, -1)
            return Quadratic(
                level=summed(sites.log_density(predictor)),
                slope=(blocks.padded(slope)[:, :, None] @ blocks.basis)[:, None, :, 0],
                covariance=covariance,
                leverage=(blocks.basis.swapaxes(1, 2) @ weighted)[:, None] @ covariance,
                corrections=(summed(corrections[0]), summed(corrections[1])),
            )

        return at

    def _marginals(self, layout: Layout, predictors: Callable[[], Combinations], parts: Ints) -> _Marginals:
        """What gives the means and the spreads of the parts' predictors at a batch of nodes."""
        cells, cell = self.solver.model.cells, self.cell[parts]
        if not isinstance(cells, CellDesign) or len(cells) <= len(parts):

            def from_cells(conditional: Conditional) -> tuple[Floats, Floats]:
                mean, spread = self.solver.marginals(conditional)
                return mean.take(cell, axis=-2), spread.take(cell, axis=-2)

            return from_cells
        functionals, origin = restate(predictors(), layout), cells.likelihood.take(cell).origin[:, None]

        def from_parts(conditional: Conditional) -> tuple[Floats, Floats]:
            mean, variance = (values[:, 0].T for values in functionals.gaussians(conditional))
            return mean - origin, np.sqrt(np.maximum(variance, LEAST_VARIANCE))

        return from_parts

    def _cells(self, conditional: Conditional, parts: Ints) -> tuple[Likelihood, Sites]:
        """The likelihood and the site of each part's whole cell."""
        assert conditional.sites is not None
        cell = self.cell[parts]
        sites = as_sites(*(part.take(cell, axis=-2) for part in conditional.sites[:2]))
        return self.solver.model.cells.likelihood.take(cell).at(conditional.shapes), sites

    def _at(self, conditional: Conditional, marginals: _Marginals, parts: Ints) -> _Parts:
        """The parts' sites, marginals and corrections at the nodes.

        A part's site is its cell's to the power (part's size / cell's size). Let Z_s be the cell's tilted
        mass with the part taken out (s = −1), as it is (0), or in twice (1): the marginal, the cell's site
        and the cell's likelihood each take the part's factor to the power s. The corrections are log Z₀ − log
        Z₋₁ left out and log Z₁ − log Z₀ left in, plus the part's log constant. Other `powers` take the place
        of ∓1.
        """
        (cells, whole), (mean, spread) = self._cells(conditional, parts), marginals(conditional)
        leaving = self.likelihood.take(parts)
        constants = self.log_constants[parts, None]
        if conditional.shapes is not None:
            constants = (
                constants + self.copies[parts] @ self.outcomes.at(conditional.shapes).shape_constants()
            )
        present, of_sites, corrections = tilted_log_mass(cells, whole, mean, spread), [], []
        for sign, power in zip((-1, 1), self.powers[:, parts], strict=True):
            change = (power * leaving.size / cells.size)[:, None]
            log_mass, *moved = whole.power(change).times(mean, spread)
            other = tilted_log_mass(cells.times(leaving, power), whole.power(1 + change), *moved)
            of_sites.append(sign * log_mass)
            corrections.append(sign * (power[:, None] * constants + other - present))
        sites = whole.power((leaving.size / cells.size)[:, None])
        return _Parts(sites, mean, (of_sites[0], of_sites[1]), (corrections[0], corrections[1]))


def _tilted_mean(link: Link, likelihood: Likelihood, sites: Sites, mean: Floats, sd: Floats) -> Floats:
    """(cells, N) the expected outcome under each tilted distribution, from its first three moments."""
    tilted = tilt(likelihood, sites, mean, sd)
    first, second, third = tilted.moments[:3]
    skewness = (third - 3 * first * second + 2 * first**3) / tilted.variance**1.5
    centre, spread = likelihood.origin[:, None] + mean + sd * first, sd * np.sqrt(tilted.variance)
    each = Predictors(np.ones(1), centre.reshape(1, -1), spread.reshape(1, -1), skewness.ravel())
    return link.moments([each])[0].reshape(mean.shape)
