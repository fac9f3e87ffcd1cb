"""Posterior mass that a prior from scipy.stats can put where the integration does not look."""

import numpy as np

from quadmix.errors import AccuracyWarning, PriorError, warn
from quadmix.integration.target import REACH
from quadmix.posterior.mixture import Mixture
from quadmix.priors.from_scipy import ScipyPrior

_NEGLIGIBLE = 1e-4  # of a plausible sd: below it the likelihood is that of a zero sd
_MOST_LOST = 0.05  # with more of the posterior left out, means are off by a tenth of an sd or more
_DEEP = 5.0  # in log density: a sample does not find its way across a deeper valley


def check_unreached_mass(posterior: Mixture, names: tuple[str, ...]) -> None:
    """Priors with peaks far apart, and those like gamma(0.001) that are nearly a point mass at zero."""
    space = posterior.solver.space
    for prior, place, _ in space.scales:
        if not isinstance(prior, ScipyPrior):
            continue
        about = f"The prior for {names[place]}, {prior!r},"
        if prior.valley > _DEEP:
            warn(
                f"{about} has peaks with almost no mass between them. The fit may have missed one, which its "
                "numerical error would not show. Use a prior with one peak.",
                AccuracyWarning,
            )
        floor, ceiling = space.guesses[place] * np.array([np.exp(-REACH), _NEGLIGIBLE])
        weights, scales = posterior.scale_nodes()
        if not (near_zero := weights @ (scales[:, place] < ceiling)) or prior.support[0] > 0:
            continue
        # Where the likelihood is flat, the posterior's mass is in proportion to the prior's.
        below, above = prior.mass_below(floor), prior.mass_below(ceiling)
        lost = near_zero * below / (near_zero * below + above - below) if below else 0.0
        message = (
            f"{about} has {100 * below:.3g}% of its mass below {floor:.0e}, where the integration ends, and "
            f"so has about {100 * lost:.2g}% of the posterior. Such a prior is not vague: it all but says "
            "that the scale is zero. Use HalfNormal(scale) or HalfCauchy(scale)."
        )
        if lost > _MOST_LOST:
            raise PriorError(message)
        if lost > posterior.tol:
            warn(message, AccuracyWarning)
