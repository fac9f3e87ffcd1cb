"""Draws of the linear predictors of a census, one whole area at a time, in bounded memory."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from quadmix.arrays import Floats, Ints
from quadmix.posterior.interface import Draws
from quadmix.results.prediction.cells import Cells
from quadmix.results.prediction.census import CodedCensus
from quadmix.results.prediction.simulation import Simulation

_RUN = 1 << 21  # cells × draws of several small areas together
_SLAB = 1 << 25  # of one large area: 130 MB


class AreaRun(NamedTuple):
    """Consecutive areas that are simulated together. `first` is the position of the first."""

    first: int
    rows: Ints  # the census's inhabited rows, area by area
    edges: Ints  # (areas + 1,) where each area starts among them


class Deviations(NamedTuple):
    """Some draws for the cells of a run: their predictors, less a centre for each area.

    Single precision is enough for the deviations, however far from zero the predictors lie.
    """

    draws: slice
    deviations: NDArray[np.float32]  # (draws, cells)
    sigma: Floats  # (draws,), or (draws, G) if G levels each have one


def runs(census: CodedCensus, draws: int) -> list[AreaRun]:
    inhabited = np.flatnonzero(census.shares)
    areas = census.areas[inhabited]
    rows = inhabited[np.argsort(areas.astype(np.min_scalar_type(len(census.index))), kind="stable")]
    edges = np.append(0, np.cumsum(np.bincount(areas)))
    # Each run reads all the coefficients' draws, so it should hold no fewer numbers than they do.
    most = max(min(max(_RUN, int(census.cells.record.starts[-1]) * draws), _SLAB) // draws, 1)
    large = np.diff(edges) > most
    cuts = np.flatnonzero((np.diff(edges[:-1] // most) > 0) | large[1:]) + 1
    return [
        AreaRun(a, rows[edges[a] : edges[b]], edges[a : b + 1] - edges[a])
        for a, b in pairwise([0, *cuts.tolist(), len(census.index)])
    ]


def ordered(simulation: Simulation, census: CodedCensus, run: AreaRun) -> tuple[AreaRun, Floats]:
    """The run with each area's rows in the order of their first draw, and (areas,) a central predictor.

    Evenly spaced people then cover the cells well, and the order of the census does not matter.
    """
    first, sizes = np.empty(len(run.rows)), np.diff(run.edges)
    for block in _Slab.of(simulation, 0, 1).cells(census.cells.take(run.rows)):
        first[block.rows] = block.values[:, 0]
    order = np.argsort(first)
    order = order[np.argsort(np.repeat(np.arange(len(sizes)), sizes)[order], kind="stable")]
    return run._replace(rows=run.rows[order]), first[order[run.edges[:-1] + sizes // 2]]


def predictors(simulation: Simulation, cells: Cells, centre: Floats) -> Iterator[Deviations]:
    """All the draws, in order, as many at a time as memory allows. `centre` is (cells,)."""
    step = max(_SLAB // len(cells), 1)
    held = np.empty((min(step, simulation.count), len(cells)), np.float32)
    for start in range(0, simulation.count, step):
        count = min(step, simulation.count - start)
        sigma = np.empty((count, levels) if (levels := len(cells.record.priors.sigmas)) else count)
        for block in _Slab.of(simulation, start, count).cells(cells):
            draws = slice(block.draws.start - start, block.draws.stop - start)
            np.subtract(block.values.T, centre[block.rows], out=held[draws, block.rows], casting="same_kind")
            sigma[draws] = block.dispersion
        yield Deviations(slice(start, start + count), held[:count], sigma)


@dataclass(frozen=True)
class _Slab(Simulation):
    """`count` consecutive draws of a simulation, under their own numbers."""

    whole: Simulation
    start: int

    @classmethod
    def of(cls, whole: Simulation, start: int, count: int) -> "_Slab":
        return cls(whole.record, count, whole.seed, whole, start)

    def batches(self) -> Iterator[tuple[slice, Draws]]:
        for draws, batch in self.whole.batches():
            low, high = max(draws.start, self.start), min(draws.stop, self.start + self.count)
            if low < high:
                yield slice(low, high), batch.take(slice(low - draws.start, high - draws.start))
