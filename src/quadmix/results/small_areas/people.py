"""Draws of an area's indicators, from outcomes simulated for its people.

A cell of 2.5 people holds two or three, at random, and the area its total. An area of N people, far more than
its cells, is represented by n of them. Their indicator has the noise of n people and not of N, so it is
shrunk by √(n / N) towards its limit for endlessly many. That limit has a closed form, or else comes from n
people whose residuals are the normal quantiles, spread evenly over the cells.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import scipy

from quadmix.arrays import Floats
from quadmix.progress import batches
from quadmix.results.back_transform import Line, Transformation
from quadmix.results.prediction.census import CodedCensus
from quadmix.results.prediction.simulation import Simulation
from quadmix.results.small_areas.area_predictors import AreaRun, Deviations, ordered, predictors
from quadmix.results.small_areas.closed_forms import expectations
from quadmix.results.small_areas.income_statistics import Indicators

_REPRESENTATIVES = 4_096  # at least so many
_PAIRS = 1 << 16  # of numbers, that stay in the processor's cache
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class SimulatedPopulation:
    """What every area's simulation shares."""

    census: CodedCensus
    simulation: Simulation
    transformation: Transformation
    indicators: Indicators
    sizes: Floats  # (cells,) residual variances over σ²; see `Family.sizes`
    keys: Any  # (areas,) a hash of each label, so that an area's noise does not depend on the others

    @classmethod
    def of(
        cls,
        census: CodedCensus,
        simulation: Simulation,
        transformation: Transformation,
        indicators: Indicators,
    ) -> "SimulatedPopulation":
        sizes = census.cells.record.family.sizes(census.cells.rows)
        keys = pd.util.hash_array(np.array([str(label) for label in census.index], dtype=object))
        return cls(census, simulation, transformation, indicators, sizes, keys)

    def draws(self, run: AreaRun) -> tuple[Floats, Floats]:
        """(areas, indicators, draws); and for each area the share of people drawn outside the range of u."""
        run, centres = ordered(self.simulation, self.census, run)
        areas = [_Area(self, run, number, centre) for number, centre in enumerate(centres.tolist())]
        out = np.empty((len(areas), len(self.indicators.names), self.simulation.count))
        cells = self.census.cells.take(run.rows)
        for drawn in predictors(self.simulation, cells, centres.repeat(np.diff(run.edges))):
            for area, values in zip(areas, out, strict=True):
                for some in batches(len(drawn.sigma), 2 * max(_PAIRS // max(area.size, len(area.shares)), 1)):
                    values[:, drawn.draws][:, some] = area.indicators(drawn, some)
        return out, np.array([area.outside for area in areas]) / self.simulation.count


class _Area:
    """One area, which takes its draws in order."""

    def __init__(self, population: SimulatedPopulation, run: AreaRun, number: int, centre: float) -> None:
        self.population, self.centre, self.outside = population, centre, 0.0
        self.cells = slice(*run.edges[number : number + 2])
        rows = run.rows[self.cells]
        sizes = population.sizes[rows]
        self.roots = np.sqrt(sizes[:1] if (sizes == sizes[0]).all() else sizes).astype(np.float32)

        self.shares = population.census.shares[rows]
        self.total = float(population.census.population[run.first + number])
        enough = max(len(rows), _REPRESENTATIVES)
        self.thinned = self.total > 2 * enough
        self.size = enough if self.thinned else max(round(self.total), 1)
        self.ends = np.append(0.0, np.cumsum(self.shares) * (self.size / self.shares.sum()))
        self.ends[-1] = self.size
        whole = np.rint(self.ends)
        self.counts = np.diff(whole).astype(np.intp) if np.abs(self.ends - whole).max() < 1e-3 else None
        self.one_each = self.counts is not None and bool((self.counts == 1).all())

        entropy = [population.simulation.seed or 0, 3, int(population.keys[run.first + number])]
        self.rng = np.random.default_rng(entropy)
        self.offsets = self.rng.random((population.simulation.count, 2))

    def indicators(self, drawn: Deviations, some: slice) -> Floats:
        """(indicators, draws) for `some` of the draws."""
        population, offsets = self.population, self.offsets[drawn.draws][some]
        by_cell = drawn.deviations[some, self.cells]
        sigma = drawn.sigma[some].astype(np.float32)
        sd_by_cell = sigma @ self.roots.T if sigma.ndim > 1 else sigma[:, None] * self.roots
        mean, sd = self._people(by_cell, offsets[:, 0]), self._people(sd_by_cell, offsets[:, 0])
        y, outside = self._outcomes(mean, sd, _normals(self.rng, *mean.shape))
        self.outside += outside
        each = self.total / self.size
        found = population.indicators(y, each)
        if not self.thinned:
            return found

        if drawn.draws.start == some.start == 0:
            for function in population.indicators.functions:
                function.check_thinned(y[0], each)
        scores = _even_scores(self.size)[(offsets[:, 1] * self.size).astype(np.intp)]
        limit = population.indicators(self._outcomes(mean, sd, scores)[0], each)
        outer = population.transformation.outer
        u = outer.undo(by_cell.astype(float) + self.centre), sd_by_cell.astype(float) / abs(outer.slope)
        for name, values in expectations(
            population.transformation, population.indicators.threshold, *u
        ).items():
            limit[population.indicators.names.index(name)] = values @ self.shares
        return limit + (found - limit) / math.sqrt(each)

    def _people(self, by_cell: Any, offsets: Floats) -> Any:
        """(draws, people) from (draws, cells): a systematic sample, exact where the counts are whole."""
        if self.one_each or by_cell.shape[1] < len(self.shares):
            return by_cell
        if self.counts is not None:
            return by_cell.repeat(self.counts, axis=1)
        counts = np.diff((self.ends + offsets[:, None] * (1 - 1e-8)).astype(np.intp))
        return by_cell.repeat(counts.ravel()).reshape(len(by_cell), self.size)

    def _outcomes(self, mean: Any, sd: Any, normals: Any) -> tuple[Floats, float]:
        """Ascending outcomes (draws, people); and the share with a negative u, summed over the draws."""
        transformation = self.population.transformation
        normals *= sd
        normals += mean
        normals.sort(axis=1)
        slope, shift = transformation.outer
        rising = (slope * transformation.inner.slope > 0) == (transformation.power >= 0)
        ends = (normals[:, [0, -1]].astype(float) + (self.centre - shift)) / slope
        kind = np.float32 if _single_will_do(transformation, ends) else np.float64
        u: Any = np.ascontiguousarray(normals if rising else normals[:, ::-1], kind)
        u += self.centre - shift
        if slope != 1:
            u /= slope
        some_outside = transformation.is_bounded and ends.min() < 0
        outside = np.count_nonzero(u < 0) / self.size if some_outside else 0.0
        return transformation.outcomes(u), outside


def _single_will_do(transformation: Transformation, ends: Floats) -> bool:
    """Whether single precision keeps five digits of the spread, given each draw's extreme u: (draws, 2)."""
    w = transformation._replace(inner=Line()).outcomes(ends.copy())
    stages = np.array([ends, w, transformation.inner.undo(w)])
    sizes, spreads = np.abs(stages).max(axis=2), np.abs(stages[:, :, 1] - stages[:, :, 0])
    return bool(((spreads > 0.02 * sizes) & (sizes > 1e-20) & (sizes < 1e20)).all())


def _normals(rng: np.random.Generator, draws: int, people: int) -> Any:
    """(draws, people) standard normals. The later draws mirror the earlier, which halves their cost."""
    out, half = np.empty((draws, people), np.float32), (draws + 1) // 2
    rng.standard_normal(dtype=np.float32, out=out[:half])
    np.negative(out[: draws - half], out=out[half:])
    return out


@lru_cache(maxsize=4)
def _even_scores(count: int) -> Any:
    """Normal quantiles, in an order in which every stretch covers the range: a row for each rotation."""
    ranks = np.argsort(np.argsort(np.arange(count) * _GOLDEN % 1))
    # The mean of the normal within each stratum keeps more of the tails than its median would.
    edges = scipy.special.ndtri(np.arange(count + 1) / count)
    means = -np.diff(np.exp(-(edges**2) / 2))
    scores = (means / means.std())[ranks].astype(np.float32)
    return np.lib.stride_tricks.sliding_window_view(np.tile(scores, 2), count)
