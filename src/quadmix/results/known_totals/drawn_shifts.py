"""Shifts that are found draw by draw, as they must be under a link or with an uncertain census.

A target with a standard error is perturbed by that error in each draw, and its shift has the penalty
λ = slope · se² / variance. The estimate then moves the fraction variance / (variance + se²) of the way.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from quadmix.arrays import Floats, Ints, sum_by, totals
from quadmix.errors import QuadmixError
from quadmix.population.shifts import (
    BY_LINK,
    Margin,
    MultinomialLogit,
    Unmet,
    find_shifts,
    shifted,
    totals_and_slopes,
)
from quadmix.progress import report
from quadmix.results.estimates import MAX_DRAWN_NUMBERS, cuts
from quadmix.results.known_totals.census_margins import CensusMargins, some_areas
from quadmix.results.known_totals.shifted_cells import Calibration, target_errors, to_shift
from quadmix.results.known_totals.windows import Replay
from quadmix.results.poststratify import area_estimates
from quadmix.results.prediction.adjustments import MOST_IN_DOUBLE
from quadmix.results.prediction.census import CodedCensus
from quadmix.results.prediction.simulation import Simulation
from quadmix.threads import in_parallel, worth_threads

_HELD = 1 << 23  # predictors at once, in each thread
_FEWEST_DRAWS = 1024  # at once, where the cells can be cut into whole areas


class _Run(NamedTuple):
    """Cells whose shifts depend on no others."""

    cells: slice
    areas: list[slice]  # of each margin


class _Job(NamedTuple):
    run: _Run
    draws: slice
    predictors: Iterator[Floats]  # yields once, so that a thread does the work
    counts: Floats  # (cells, 1 or draws)


class DrawnShifts(Calibration):
    """It holds the distinct cells that have a target, sorted by the areas of the first margin."""

    def __init__(self, census: CodedCensus, margins: CensusMargins, codes: Ints) -> None:
        super().__init__(census.cells.record, margins)
        family, uncertain = self.record.family, census.uncertain
        self._outcome = (
            BY_LINK[family.link_function.name] if family.categories is None else MultinomialLogit()
        )
        self._size = margins.targets[0].values.shape[1]
        positions, inverse = census.cells.distinct(codes, None if uncertain is None else uncertain.kinds)
        counts = totals(inverse, census.shares)
        used = np.flatnonzero((counts > 0) & (codes[positions] >= 0).any(axis=1))
        used = used[np.argsort(codes[positions[used], 0], kind="stable")]
        rows = positions[used]
        self._cells, self._codes, self._counts = census.cells.take(rows), codes[rows], counts[used]
        self._uncertain = None if uncertain is None else uncertain.take(rows)
        self._se = [_before_summing(own.se, own.values) for own in margins.targets]
        self._penalties = [np.zeros(se.shape) for se in self._se]
        if any(se.any() for se in self._se):
            self._set_penalties(census, codes)

    def _set_penalties(self, census: CodedCensus, codes: Ints) -> None:
        """The slope is taken halfway along the shift, so the fraction holds for a distant target too."""
        ratios = [np.zeros(se.shape) for se in self._se]
        for j, (targets, people) in enumerate(zip(self.margins.targets, self.margins.people, strict=True)):
            if targets.se.any():
                areas = some_areas(
                    census, codes[:, j], targets.index, people, census.shares / people[codes[:, j]]
                )
                sd = area_estimates(areas, cuts(0.5), with_cov=False)[0][:, 1].reshape(targets.se.shape)
                ratios[j] = (self._se[j] / sd.clip(1e-40, 1e40)) ** 2
        link = self.record.family.link_function
        ((_, found),) = Replay.of(self.pilot, self.pilot.count).windows(self._cells, rough=False)
        eta = halfway = to_shift(link, next(found))
        for last in (False, True):
            for j, ratio in enumerate(ratios):
                slopes = totals_and_slopes(
                    self._outcome, halfway, self._counts, self._codes[:, j], len(ratio)
                )[1]
                penalty = slopes.mean(axis=2) * ratio
                # With no slope, as for a category that is unavailable, there is nothing to shift.
                self._penalties[j] = np.where((penalty == 0) & (ratio > 0), np.inf, penalty)
            if not last:
                shifts = self._solve(self.pilot, perturbed=False)
                halfway = shifted(eta, list(self._codes.T), [own / 2 for own in shifts])

    def _solve(self, simulation: Simulation, perturbed: bool = True) -> list[Floats]:
        link, count, runs = self.record.family.link_function, simulation.count, self._runs(simulation.count)
        self._check_size(runs, count)
        large = simulation.seed is None and len(self._cells) * self._size > MOST_IN_DOUBLE
        rough = large and bool(np.isfinite(link.bounds[1]))
        means = [own.values[..., None] for own in self.margins.targets]
        for j, se in enumerate(self._se):
            if perturbed and se.any():
                means[j] = means[j] + _errors(simulation, j, se, means[j][..., 0])
        shifts = [np.empty((*own.shape[:2], count)) for own in means]

        def solve(job: _Job) -> int:
            margins = []
            for j, areas in enumerate(job.run.areas):
                codes, own = self._codes[job.run.cells, j] - areas.start, means[j][areas]
                people = sum_by(codes + 1, job.counts, len(own) + 1)[1:, None]
                wanted = people * (own if own.shape[2] == 1 else own[..., job.draws])
                ratio = people / self.margins.people[j][areas, None, None]
                margins.append(Margin(codes, wanted, self._penalties[j][areas, :, None] * ratio))
            try:
                found = find_shifts(
                    self._outcome, to_shift(link, next(job.predictors)), job.counts, margins, rough=rough
                )
            except Unmet as unmet:
                at_fault = unmet.areas + job.run.areas[unmet.margin].start
                raise self.margins.unmet(unmet.cause, unmet.margin, at_fault) from None
            for whole, areas, own in zip(shifts, job.run.areas, found, strict=True):
                whole[areas, :, job.draws] = own
            return len(job.counts) * int(found[0].shape[2])

        done, total = 0, len(self._cells) * count
        for size in in_parallel(
            solve, self._jobs(simulation, runs, rough), worth_threads(total * self._size)
        ):
            report("calibrating", done := done + size, total)
        return shifts

    def _runs(self, count: int) -> list[_Run]:
        sizes = [len(own) for own in self.margins.targets]
        if len(sizes) > 1:
            return [_Run(slice(0, len(self._cells)), [slice(0, size) for size in sizes])]
        edges = np.searchsorted(self._codes[:, 0], np.arange(sizes[0] + 1))
        most = _HELD // (self._size * min(count, _FEWEST_DRAWS))
        firsts = np.unique(edges[:-1] // most, return_index=True)[1].tolist()
        return [
            _Run(slice(edges[first], edges[last]), [slice(first, last)])
            for first, last in zip(firsts, [*firsts[1:], sizes[0]], strict=True)
        ]

    def _jobs(self, simulation: Simulation, runs: list[_Run], rough: bool) -> Iterator[_Job]:
        ratios = (
            None if self._uncertain is None else self._uncertain.drawer(simulation.count, simulation.seed)
        )
        replay = Replay.of(simulation, simulation.count)
        for run in runs:
            cells, counts = self._cells.take(run.cells), self._counts[run.cells, None]
            counts = counts if ratios is None else counts * ratios(run.cells)
            narrow = replace(replay, width=max(_HELD // (len(cells) * self._size), 1))
            for draws, predictors in narrow.windows(cells, rough):
                yield _Job(run, draws, predictors, counts if ratios is None else counts[:, draws])

    def _check_size(self, runs: list[_Run], count: int) -> None:
        held = {"targets": sum(own.values.size for own in self.margins.targets)}
        if self._uncertain is not None:
            held["cells of a Census that share targets"] = max(
                run.cells.stop - run.cells.start for run in runs
            )
        for what, number in held.items():
            if number * max(count, Simulation.balanced(self.record).count) > MAX_DRAWN_NUMBERS:
                raise QuadmixError(
                    f"The draws of {number:,} {what} would pass the limit of {MAX_DRAWN_NUMBERS:,} numbers. "
                    "Calibrate one part of the census at a time, or merge cells."
                )


def _before_summing(se: Floats, values: Floats) -> Floats:
    """The sds of independent errors that have the sds `se` once they are conditioned on a sum of zero.

    The shares of all categories are one measurement, not K. With variances a, conditioning leaves
    a − a² / Σ a; for a multinomial sample, a is the share over the sample size.
    """
    if values.shape[1] == 1:
        return se
    variances, whole = se**2, ~np.isnan(values).any(axis=1, keepdims=True)
    for _ in range(100):
        left = 1 - variances / (variances.sum(axis=1, keepdims=True) + 1e-300)
        variances = np.where(whole, se**2 / left.clip(min=1e-4), se**2)
    return np.sqrt(variances)


def _errors(simulation: Simulation, margin: int, se: Floats, values: Floats) -> Floats:
    errors = se[..., None] * target_errors(simulation, margin, se.shape)
    if values.shape[1] > 1:
        whole = ~np.isnan(values).any(axis=1, keepdims=True)
        parts = whole * se**2 / ((se**2).sum(axis=1, keepdims=True) + 1e-300)
        errors -= parts[..., None] * errors.sum(axis=1, keepdims=True)
    return errors
