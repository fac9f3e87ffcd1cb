"""What a calibration is, and how its shifts reach the predictors of any cells.

An ordinal outcome is shifted as a choice is: each category's probability is multiplied by the exponential of
its shift, and all are rescaled. Shifts of the thresholds could cross, and leave a negative probability.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from quadmix.arrays import Floats, Ints, Matrix
from quadmix.families.links import Cumulative, Link
from quadmix.population.shifts import MultinomialLogit, shifted
from quadmix.results.known_totals.census_margins import CensusMargins
from quadmix.results.prediction.simulation import Simulation
from quadmix.results.record import Record

_PILOT = 8, 20_161_108  # the count and seed of the draws that try the targets


class Calibration(ABC):
    """Known totals, and the shifts that meet them in any draws of one fit."""

    def __init__(self, record: Record, margins: CensusMargins) -> None:
        self.record, self.margins = record, margins
        self._solved: dict[tuple[int, int | None], list[Floats]] = {}

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "pilot"} | {"_solved": {}}

    @cached_property
    def pilot(self) -> Simulation:
        """A few draws: enough to show whether the targets can be met, and which estimates they fix."""
        return Simulation(self.record, *_PILOT)

    def shifts(self, count: int, seed: int | None) -> list[Floats]:
        """Each margin's (areas, D, draws). Those of the balanced, the pilot's and the last draws are kept."""
        if (found := self._solved.get((count, seed))) is None:
            found = self._solve(
                self.pilot if (count, seed) == _PILOT else Simulation(self.record, count, seed)
            )
            kept = {key: own for key, own in self._solved.items() if key[1] is None or key == _PILOT}
            self._solved = (self._solved if seed is None else kept) | {(count, seed): found}
        return found

    @abstractmethod
    def _solve(self, simulation: Simulation) -> list[Floats]: ...


def target_errors(simulation: Simulation, margin: int, shape: tuple[int, ...]) -> Floats:
    """(*shape, draws) standard normals, which are stratified for balanced draws."""
    rng = np.random.default_rng([simulation.seed or 0, 5, margin])
    if simulation.seed is not None:
        return rng.standard_normal((*shape, simulation.count))
    return rng.permuted(np.broadcast_to(simulation.normal_scores(), (*shape, simulation.count)), axis=-1)


def to_shift(link: Link, predictors: Floats) -> Floats:
    """(cells, D, draws): what the shifts are added to."""
    if isinstance(link, Cumulative):
        return np.log(link.inverse(predictors.astype(float, copy=False)) + 1e-300)
    return predictors[:, None] if predictors.ndim == 2 else predictors


def _as_predictors(link: Link, values: Floats) -> Floats:
    if not isinstance(link, Cumulative):
        return values if values.shape[1] > 1 else values[:, 0]
    at_least = MultinomialLogit().expected(values)[:, ::-1].cumsum(axis=1)[:, ::-1]
    with np.errstate(divide="ignore"):
        return link.above.forward(at_least[:, 1:] / at_least[:, :1])


@dataclass(frozen=True)
class CellShifts:
    """The `Shifts` of a calibration, for cells that have these areas (`codes`) among its targets."""

    calibration: Calibration
    codes: Ints

    def take(self, rows: slice | Ints) -> "CellShifts":
        return replace(self, codes=self.codes[rows])

    def adder(self, count: int, seed: int | None) -> Callable[[Floats, slice, slice], Floats]:
        shifts, link = self.calibration.shifts(count, seed), self.calibration.record.family.link_function

        def add(predictors: Floats, rows: slice, draws: slice) -> Floats:
            values = to_shift(link, predictors)
            for codes, own in zip(self.codes[rows].T, shifts, strict=True):
                areas, inverse = np.unique(codes, return_inverse=True)
                finite = shifted(np.zeros(1), [np.arange(len(areas))], [own[areas, :, draws]])
                finite[areas < 0] = 0.0
                values += finite.astype(values.dtype, copy=False).take(inverse, axis=0)
            return _as_predictors(link, values)

        return add

    def loadings(self, codes: Ints, size: int, weights: Floats) -> Matrix:
        """(size, all margins' areas): the weight of each shift in the sum of the cells that share a code."""
        parts = [
            sparse.csr_array((weights, (codes, areas + 1)), shape=(size, len(targets) + 1))[:, 1:]
            for areas, targets in zip(self.codes.T, self.calibration.margins.targets, strict=True)
        ]
        return sparse.csr_array(sparse.hstack(parts))

    def sums(self, codes: Ints, size: int, weights: Floats, count: int, seed: int | None) -> Floats:
        shifts = np.concatenate(self.calibration.shifts(count, seed))[:, 0]
        sums: Floats = self.loadings(codes, size, weights) @ shifts
        return sums
