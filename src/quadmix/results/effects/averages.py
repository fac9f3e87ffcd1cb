"""The expected outcome with one predictor set to given values, summed over the rows of each area."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from quadmix.arrays import Floats, Ints, totals
from quadmix.design.frames.areas import By, by_keys
from quadmix.design.frames.conversion import as_frame, column_names
from quadmix.design.frames.held_columns import held_frame
from quadmix.design.frames.labels import compress
from quadmix.design.frames.used_columns import Column
from quadmix.design.response import describe_missing
from quadmix.errors import DataError, QuadmixError, refuse_values
from quadmix.results.effects.roles import Role
from quadmix.results.estimates import check_draws, estimates
from quadmix.results.prediction.adjustments import refuse_uncertain
from quadmix.results.prediction.cells import Cells
from quadmix.results.prediction.census import read_areas
from quadmix.results.prediction.draw_tables import category_axis, trials_of
from quadmix.results.prediction.forecasts import with_new_times
from quadmix.results.prediction.newdata import check_new_levels, read_rows
from quadmix.results.prediction.shares import plain_estimates, sum_over_cells
from quadmix.results.prediction.simulation import Simulation
from quadmix.results.record import Record
from quadmix.wording import listing, shown

_MOST_ROWS = 10_000_000  # distinct rows times values
_WORK = 500_000_000  # rows × draws that are taken on before fewer draws are used
_FEWEST_DRAWS = 1_000


@dataclass(frozen=True)
class Averaged:
    """The rows to average over, in areas."""

    record: Record
    role: Role
    frame: pd.DataFrame
    areas: Ints  # (rows,) positions in `index`
    shares: Floats  # (rows,) summing to one in each area
    index: pd.Index

    @classmethod
    def of(cls, record: Record, role: Role, data: Any, by: By, weights: Any, *, as_is: bool) -> "Averaged":
        """`data`, or the fit's own rows. The predictor's own column is read only if it is wanted `as_is`."""
        needed = [name for name in role.encoder.variables if as_is or name != role.name]
        wanted = [*dict.fromkeys([*needed, *by_keys(by), *([weights] if isinstance(weights, str) else [])])]
        if data is None:
            frame = _own_rows(record, wanted)
            assert record.rows is not None
            weights = trials_of(record.rows) * record.rows.represented if weights is None else weights
        else:
            refuse_uncertain(data, "An effect")
            frame = as_frame(data, wanted or column_names(data)[:1])
            _refuse_gaps(frame, [name for name in needed if name not in role.encoder.members])
        areas, shares, index = read_areas(frame, by, weights, [role.name, *needed])
        return cls(record, role, frame[needed], areas, shares, index)

    @property
    def is_linear(self) -> bool:
        return self.record.family.link_function.is_identity

    def merged(self, names: Iterable[str]) -> "Averaged":
        """One row for all that have the same area and values of `names`, and none that has no share."""
        keys = self.areas
        for name in (name for name in names if name in self.frame.columns):
            codes, labels = pd.factorize(self.frame[name], use_na_sentinel=False)
            keys = compress(keys * len(labels) + codes, (keys.max() + 1) * len(labels))[0]
        shares, first = totals(keys, self.shares), np.empty(keys.max() + 1, np.intp)
        first[keys] = np.arange(len(keys))
        first, shares = first[shares > 0], shares[shares > 0]
        return replace(self, frame=self.frame.iloc[first], areas=self.areas[first], shares=shares)

    def numbers(self) -> Floats:
        """The predictor's own values."""
        x = Column(self.role.name, self.frame[self.role.name]).numbers
        refuse_values(~np.isfinite(x), x, shown(self.role.name), "Correct it, or remove those rows.")
        return x

    def check_size(self, count: int) -> None:
        """Refuse to repeat the rows for too many values."""
        if count * len(self.frame) > _MOST_ROWS:
            raise QuadmixError(
                f"{len(self.frame):,} distinct rows at {count:,} values each are more than {_MOST_ROWS:,}, "
                "which is the limit. Give a sample of the rows as data=, or fewer values=."
            )

    def estimates(
        self, values: Any, probabilities: Floats, widths: Floats | None = None, *, changes: bool
    ) -> Floats:
        """(areas · V, 5), or (areas · V · K, 5), at V `values` (V · rows,) of the predictor for each row.

        With `changes` they are the V − 1 differences from the first, each row's over its `widths` if given.
        """
        size, count = len(self.index), len(values) // len(self.frame)
        cells = self._cells(values, count, changes)
        codes = (self.areas * count + np.arange(count)[:, None]).ravel()
        weights = np.tile(self.shares if widths is None else self.shares / widths, count)
        later = np.flatnonzero(np.arange(size * count) % count)
        if self.is_linear:
            sums = cells.sums(codes, size * count, weights)
            sums = sums.take(later).minus(sums.take(later - later % count)) if changes else sums
            return estimates(cells.record.posterior, sums, probabilities)
        draws = _summed_draws(cells, codes, size * count, weights)
        draws = (draws[later] - draws[later - later % count] if changes else draws).reshape(
            -1, draws.shape[-1]
        )
        return plain_estimates(self.record.family.link_function, draws, probabilities)

    def _cells(self, values: Any, count: int, changes: bool) -> Cells:
        """Under the identity link, the group terms that lack the predictor cancel in a change."""
        stacked = self.frame.iloc[np.tile(np.arange(len(self.frame)), count)].reset_index(drop=True)
        stacked[self.role.name] = values
        factors = self.role.factors if changes and self.is_linear else self.record.factors
        data = read_rows(with_new_times(self.record, stacked, factors), stacked, factors, "raise")
        check_new_levels(data, "prior", np.tile(self.shares, count), "rows that are averaged")
        return data.cells


def _refuse_gaps(frame: pd.DataFrame, names: list[str]) -> None:
    if counts := {name: count for name in names if (count := int(frame[name].isna().sum()))}:
        raise DataError(
            f"Values are missing ({describe_missing(counts)}), and dropping those rows would change the "
            "average. Fill them in, or remove the rows yourself."
        )


def _own_rows(record: Record, names: list[Any]) -> pd.DataFrame:
    if record.columns is None or record.index is None:
        source = (
            "a fit on Dask holds no rows" if record.index is None else "this file is too old to hold them"
        )
        raise QuadmixError(
            f"An effect needs the predictors' values, and {source}. Give the rows to average over as data=."
        )
    if lacking := [name for name in names if name not in record.columns]:
        raise DataError(
            f"The fit holds only its predictors ({listing(list(record.columns))}), and not "
            f"{listing(lacking)}. Give the rows to average over as data=."
        )
    return held_frame(record.columns, names, record.index)


def _summed_draws(cells: Cells, codes: Ints, size: int, weights: Floats) -> Floats:
    """(size, draws) or (size, K, draws): weighted sums of the expected outcomes that share each code."""
    record, axis = cells.record, category_axis(cells.record)
    positions, inverse = cells.distinct()
    affordable = max(_WORK // (len(positions) * math.prod(axis)), _FEWEST_DRAWS)
    simulation = Simulation.balanced(record)
    if affordable < simulation.count:
        simulation = Simulation.random(record, affordable, 0)
    check_draws(simulation.count, size * math.prod(axis), "estimates")
    matrix = sparse.csc_array((weights, (codes, inverse)), shape=(size, len(positions)))
    tasks = simulation.tasks(cells.take(positions))
    return sum_over_cells(matrix, tasks, record.family.link_function.inverse, (*axis, simulation.count))
