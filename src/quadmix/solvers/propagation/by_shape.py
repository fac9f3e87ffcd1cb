"""Sites that follow a family's shape, which frozen ones cannot see.

The cavities stay those of the mode, and each site is matched again under the new shape. That takes no solve,
and nodes with the same shape share it.
"""

from dataclasses import dataclass, field

import numpy as np

from quadmix.arrays import Floats
from quadmix.solvers.propagation.cell_design import PredictorDesign, SiteProducts
from quadmix.solvers.propagation.matching.tilted import smooth_tilt, updated
from quadmix.solvers.propagation.sites import Sites

_KEPT = 10_000_000  # numbers: 80 MB


@dataclass(frozen=True)
class SitesByShape:
    cells: PredictorDesign
    sites: Sites  # (cells, 1) at the mode
    mean: Floats  # (cells, 1) of the marginals there
    sd: Floats
    _known: dict[float, tuple[Floats, ...]] = field(default_factory=dict, init=False)

    def at(self, shapes: Floats) -> tuple[Sites, SiteProducts, Floats]:
        """For N shapes: the sites, their products, and (N,) the log of the constant that goes with them."""
        distinct, which = np.unique(shapes, return_inverse=True)
        found = {shape: known for shape in distinct.tolist() if (known := self._known.get(shape))}
        if new := [shape for shape in distinct.tolist() if shape not in found]:
            parts = self._matched(np.array(new))
            found |= {shape: tuple(part[..., n] for part in parts) for n, shape in enumerate(new)}
            if len(self._known) * sum(part[..., 0].size for part in parts) > _KEPT:
                self._known.clear()
            self._known.update(found)
        by_part = zip(*(found[shape] for shape in distinct.tolist()), strict=True)
        precision, shift, lead, cross, others, constant = (
            np.stack(part, axis=-1).take(which, axis=-1) for part in by_part
        )
        return Sites(precision, shift), SiteProducts(lead, cross, others.transpose(2, 0, 1)), constant

    def _matched(self, shapes: Floats) -> tuple[Floats, ...]:
        """The parts of `at`, each with the shapes as its last axis."""
        likelihood = self.cells.likelihood.at(shapes)
        *old, mean, sd = (np.repeat(part, len(shapes), axis=1) for part in (*self.sites, self.mean, self.sd))
        tilted = smooth_tilt(likelihood, Sites(*old), mean, sd)
        sites = updated(likelihood, Sites(*old), mean, sd, tilted)
        change = Sites(sites.precision - old[0], sites.shift - old[1])
        constant = (tilted.log_mass - change.times(mean, sd)[0]).sum(axis=0)
        lead, cross, others = self.cells.products(sites)
        return *sites, lead, cross, others.transpose(1, 2, 0), constant
