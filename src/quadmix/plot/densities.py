"""The posterior of each scale against its prior."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy

from quadmix.arrays import Floats
from quadmix.plot.canvas import (
    as_text,
    checked_fit,
    chosen_names,
    divided,
    shortened,
)
from quadmix.plot.log_spline import SCORES, fit_density
from quadmix.priors.distributions import (
    LKJ,
    Beta,
    Fixed,
    Flat,
    log_density_of_atanh,
    log_density_of_log,
    support,
)
from quadmix.priors.names import cor_names
from quadmix.progress import as_work
from quadmix.results.fit import Fit

_LEAST_ERROR = 3e-3  # of the quantiles, in posterior sds: no picture shows less


@as_work
def scales(fit: Fit, names: str | Sequence[str] | None = None, *, ax: Any = None) -> Any:
    """The posterior density of each scale against its prior.

    Each scale has its own units, and so its own panel. `ax` may hold one axes for each, or be a single one to
    divide among them. Returns `ax`; on a new figure, an array of axes if there are several.
    """
    record, priors = checked_fit(fit)._record, fit.priors
    free = [name for name in record.scale_names if not isinstance(priors[name], Fixed)]
    names = chosen_names(names, free, free, "estimated scale")
    columns = 2 if len(names) == 4 else min(len(names), 3 if len(names) <= 12 else 5)
    rows = [min(columns, len(names) - first) for first in range(0, len(names), columns)]
    panels = divided(ax, rows, 1 + 3 * columns, [2.4] * len(rows), "scales")
    # The spline evens out the quantiles' errors, so the fit's own lattice will do, with no costly refining.
    quantiles = record.posterior.scale_quantiles(scipy.special.ndtr(SCORES), enough=1.0)
    sizes = {name: term.size for term in record.expansion.scale_terms for name in cor_names(term)}
    for name, panel in zip(names, panels, strict=False):
        own = quantiles[record.scale_names.index(name)]
        _draw(panel, own, priors[name], sizes.get(name, 0), max(record.posterior.error, _LEAST_ERROR))
        panel.set(xlabel=as_text(shortened(name)), yticks=[])
        panel.locator_params(axis="x", nbins=5)
    panels[0].legend(frameon=False, ncols=2, loc="upper center", fontsize="small")
    return ax if ax is not None else np.array(panels) if len(panels) > 1 else panels[0]


def _draw(panel: Any, quantiles: Floats, prior: Any, size: int, error: float) -> None:
    """`size` is that of a correlation's matrix."""
    ends = (prior.low, prior.high) if isinstance(prior, Beta) else (-1.0, 1.0) if size else None
    least, most = ends or support(prior)
    quantiles = quantiles.clip(np.nextafter(least, most), np.nextafter(most, least))
    log_prior = partial(_log_prior, prior, size)
    density = fit_density(quantiles, log_prior, ends, error)
    lower, middle, upper = np.interp([-1, 0, 1], SCORES, quantiles)
    # A heavy tail would flatten the rest.
    first, last = quantiles[[0, -1]].clip(middle - 8 * (upper - lower), middle + 8 * (upper - lower))
    margin = (last - first) / 8
    low, high = max(first - margin, least), min(last + margin, most)
    dense = np.interp(np.linspace(SCORES[0], SCORES[-1], 100), SCORES, quantiles)  # follows a narrow peak
    x = np.union1d(_inside(low, high), dense[(low < dense) & (dense < high)])
    heights = density(x)
    panel.fill_between(x, heights, color="C0", alpha=0.5, linewidth=0, label="Posterior")
    if ends and high - low > (most - least) / 3:
        low, high = ends
    if not isinstance(prior, Flat):
        panel.plot(_inside(low, high), np.exp(log_prior(_inside(low, high))), color="C1", label="Prior")
    # A prior can be infinite at an end, so the height is that of the bulk.
    panel.set(xlim=(low, high), ylim=(0, 1.3 * heights[(x >= quantiles[4]) & (x <= quantiles[-5])].max()))


def _inside(low: float, high: float) -> Floats:
    return low + (high - low) * np.linspace(1e-4, 1 - 1e-4, 300)


def _log_prior(prior: Any, size: int, x: Floats) -> Floats:
    if isinstance(prior, Beta):
        half = (prior.high - prior.low) / 2
        place = ((x - prior.low) / half - 1).clip(-1 + 1e-15, 1 - 1e-15)
        logs: Floats = log_density_of_atanh(prior, np.arctanh(place)) - np.log(half * (1 - place**2))
        return logs
    if not isinstance(prior, LKJ):
        return log_density_of_log(prior, np.log(x)) - np.log(x)
    # Each correlation of an LKJ matrix is a symmetric beta variable on (-1, 1).
    shape = prior.eta - 1 + size / 2
    constant = math.lgamma(shape + 0.5) - math.lgamma(shape) - math.lgamma(0.5)
    return np.asarray(constant + (shape - 1) * (np.log1p(-x) + np.log1p(x)))
