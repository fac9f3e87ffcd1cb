"""The mean, poverty rate and poverty gap of an outcome whose transformation u is normal."""

import math
from dataclasses import replace

import numpy as np
import scipy

from quadmix.arrays import Floats, totals
from quadmix.results.back_transform import HUGE, Transformation
from quadmix.results.prediction.census import CodedCensus

_HIGHEST_ROOT = 10
_MOST_GAUSSIANS = 20_000_000  # cells × nodes: a second or two
_CHUNK = 2_000
_NEGLIGIBLE = 1e-10  # a node's weight


def expectations(
    transformation: Transformation, threshold: float | None, mean: Floats, sd: Floats
) -> dict[str, Floats]:
    """E y, P(y < t) and E max(1 − y / t, 0) for u ~ N(mean, sd²): those that have a closed form."""
    (slope, shift), power = transformation.inner, transformation.power
    if transformation.signed or slope < 0 or power < 0:
        return {}
    root = round(1 / power) if power else 0
    integrable = not power or (root <= _HIGHEST_ROOT and math.isclose(root * power, 1, rel_tol=1e-12))
    found = {}
    if integrable:
        foot = _below(root, mean, sd, 0.0)[1] if root > 1 else 0.0  # there w is 0, not a power of u
        found["mean"] = (_below(root, mean, sd, None)[1] - foot - shift) / slope
    if threshold is None:
        return found
    line = slope * threshold + shift
    if line <= 0 and power != 1:
        return found | dict.fromkeys(("poverty_rate", "poverty_gap"), np.zeros_like(mean))
    cut = line**power if power else math.log(line)
    if not integrable:
        return {"poverty_rate": scipy.special.ndtr((cut - mean) / sd)}
    rate, part = _below(root, mean, sd, cut)
    gap = np.maximum(line * rate - (part - foot), 0.0) / (slope * threshold)
    return found | {"poverty_rate": rate, "poverty_gap": gap}


def _below(root: int, mean: Floats, sd: Floats, cut: float | None) -> tuple[Floats, Floats]:
    """P(u < cut) and E[w; u < cut], for w = u^root, or exp(u) at root 0. None is no cut.

    By parts, m_k = E[u^k; u < cut] = mean m_(k−1) + (k − 1) sd² m_(k−2) − sd cut^(k−1) φ((cut − mean) / sd).
    """
    z = np.zeros(()) if cut is None else (cut - mean) / sd
    chance = np.ones(()) if cut is None else scipy.special.ndtr(z)
    if not root:
        whole = np.exp(np.minimum(mean + sd**2 / 2, math.log(HUGE)))
        return chance, whole if cut is None else whole * scipy.special.ndtr(z - sd)
    edge = 0.0 if cut is None else sd * np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)
    before, moment = chance, mean * chance - edge
    for k in range(2, root + 1):
        before, moment = moment, mean * moment + (k - 1) * sd**2 * before - edge * (cut or 0.0) ** (k - 1)
    return chance, moment


def posterior_means(
    census: CodedCensus, transformation: Transformation, threshold: float | None
) -> dict[str, Floats]:
    """Each area's `expectations` over the whole posterior, with no draws; nothing where that would be slow.

    At a node, a person's u is normal with the coefficients integrated out.
    """
    record, outer = census.cells.record, transformation.outer
    names = list(expectations(transformation, threshold, np.ones(1), np.ones(1)))
    most = _MOST_GAUSSIANS // len(record.posterior.scale_nodes()[0])
    sizes = record.family.sizes(census.cells.rows)
    # Too many distinct cells usually show in the first rows.
    for rows in (slice(2 * most), slice(None)):
        positions, inverse = census.cells.take(rows).distinct(sizes[rows])
        if not names or len(positions) > most:
            return {}
    found = {name: np.zeros(len(positions)) for name in names}
    for part, chunk in census.cells.take(positions).chunks(_CHUNK):
        people = replace(chunk.combinations(), noise=sizes[positions[part]])
        for batch in record.posterior.components(people):
            kept = batch.weights > _NEGLIGIBLE
            mean, sd = outer.undo(batch.mean[kept]), np.sqrt(batch.variance[kept]) / abs(outer.slope)
            for name, values in expectations(transformation, threshold, mean, sd).items():
                found[name][part] += batch.weights[kept] @ values
    return {name: totals(census.areas, census.shares * values[inverse]) for name, values in found.items()}
