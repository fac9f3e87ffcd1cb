"""The predictors of many cells at once, for a few draws at a time. A total needs all of its cells."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np
import pandas as pd

from quadmix.arrays import Floats
from quadmix.design.rows import Term
from quadmix.posterior.interface import Draws
from quadmix.progress import batches
from quadmix.results.prediction.cells import Cells
from quadmix.results.prediction.simulation import Block, Simulation


@dataclass(frozen=True)
class Replay(Simulation):
    """Another simulation's draws, all held, in batches of at most `width`."""

    held: list[tuple[slice, Draws]]
    width: int

    @classmethod
    def of(cls, simulation: Simulation, width: int) -> "Replay":
        return cls(simulation.record, simulation.count, simulation.seed, list(simulation.batches()), width)

    def batches(self) -> Iterator[tuple[slice, Draws]]:
        for draws, batch in self.held:
            for part in batches(len(batch), self.width):
                yield slice(draws.start + part.start, draws.start + part.stop), batch.take(part)

    def _normals(self, term: Term, labels: pd.Index, draws: slice) -> Floats:
        """They are stratified within the original batch, so the whole of that is drawn."""
        whole = next(own for own, _ in self.held if own.stop >= draws.stop)
        return super()._normals(term, labels, whole)[
            ..., draws.start - whole.start : draws.stop - whole.start
        ]

    def windows(self, cells: Cells, rough: bool) -> Iterator[tuple[slice, Iterator[Floats]]]:
        """Runs of up to `width` draws, each with a generator of one array: the cells' predictors in them."""
        tasks, parts = list(self.tasks(cells, rough)), [draws for draws, _ in self.batches()]
        first = 0
        for last, draws in enumerate(parts, start=1):
            if last == len(parts) or parts[last].stop - parts[first].start > self.width:
                # There is a task for each chunk of the cells, and within that for each batch.
                own = [task for batch in range(first, last) for task in tasks[batch :: len(parts)]]
                window = slice(parts[first].start, draws.stop)
                yield window, self._gathered(own, len(cells), window, rough)
                first = last

    def _gathered(
        self, tasks: list[Iterator[Block]], rows: int, draws: slice, rough: bool
    ) -> Iterator[Floats]:
        out: Floats = np.empty(
            (rows, *self.predictor_axis, draws.stop - draws.start), "f4" if rough else "f8"
        )
        for block in chain.from_iterable(tasks):
            out[block.rows, ..., block.draws.start - draws.start : block.draws.stop - draws.start] = (
                block.values
            )
        yield out
