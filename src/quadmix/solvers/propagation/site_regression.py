"""Sites at any scales, from those at a few dozen: a regression on a quadratic in each shrinkage factor.

Sites change slowly with the scales, and what the regression misses at single nodes cancels in the mixture.
Their cross-products are linear in them, so a node then costs one solve and no pass over the cells.
"""

import numpy as np

from quadmix.arrays import Bools, Floats
from quadmix.integration.density_regression import additive_features
from quadmix.solvers.conditional import FittedSites
from quadmix.solvers.propagation.cell_design import PredictorDesign, SiteProducts
from quadmix.solvers.propagation.sites import as_sites, triangle_places


class SiteRegression:
    """Fitted to the `sites` at the `anchors` (m, d). `positive` (d,) marks the log scales."""

    def __init__(self, cells: PredictorDesign, anchors: Floats, positive: Bools, sites: FittedSites) -> None:
        self._box, self._features = (anchors.min(0), anchors.max(0)), additive_features(anchors, positive)
        design = self._features(anchors)
        solver = np.linalg.pinv(design, 1e-9).astype(np.float64)
        self.leverage: Floats = np.einsum("mf,fm->m", solver, design)
        # About the first anchor, so that single precision keeps the digits of the differences.
        self._origin = FittedSites(*(part[..., :1].copy() for part in sites))
        self._slopes = FittedSites(*(_by_feature(part - part[..., :1], solver) for part in sites))
        both = (np.concatenate(parts, -1) for parts in zip(self._origin[:2], self._slopes[:2], strict=True))
        self._products = cells.products(as_sites(*both))

    def sites(self, points: Floats) -> FittedSites:
        """At points (N, d)."""
        features = self._at(points)
        pairs = zip(self._origin, self._slopes, strict=True)
        return FittedSites(*(origin + _combined(slopes, features) for origin, slopes in pairs))

    def misfit(self, point: Floats, exact: FittedSites) -> float:
        """At one point, the largest share of a predictor's precision by which a site is off."""
        precision = self._origin.precision + _combined(self._slopes.precision, self._at(point))
        shares = np.abs(precision - exact.precision) * exact.variance
        if shares.ndim > 2:
            shares = shares[np.diag(triangle_places(len(exact.shift)))]
        return float(shares.max())

    def products(self, points: Floats) -> SiteProducts:
        """Those of the `sites`."""
        features, (lead, cross, others) = np.vstack([np.ones(len(points)), self._at(points)]), self._products
        return SiteProducts(
            lead @ features, _combined(cross, features), np.tensordot(features, others, (0, 0))
        )

    def _at(self, points: Floats) -> Floats:
        return self._features(points.clip(*self._box))


def _by_feature(values: Floats, solver: Floats) -> Floats:
    """(..., m) times (m, F). Each feature's values lie together in memory, which `_combined` reads sooner."""
    found: Floats = solver.T.astype(values.dtype) @ values.reshape(-1, len(solver)).T
    return found.T.reshape(*values.shape[:-1], len(found))


def _combined(values: Floats, features: Floats) -> Floats:
    """(..., F) times (F, N), as one product."""
    flat: Floats = values.reshape(-1, len(features)) @ features.astype(values.dtype)
    return flat.reshape(*values.shape[:-1], features.shape[1])
