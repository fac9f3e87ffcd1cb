"""Statistics of a Dask frame: each partition is reduced where it lies, and the parts are merged in a tree."""

from typing import Any

import pandas as pd

from quadmix.arrays import Floats
from quadmix.design.partitioned.partitions import Partitioned, PartitionReader
from quadmix.extras import require
from quadmix.solvers.reduction.statistics import Recipe, Statistics, merge, reduce_rows, rough_centre

_FAN_IN = 8


def centre_of(data: Partitioned) -> Floats:
    """The rough centre of the first partition that has rows."""
    dask = require("dask", "dask", "Fitting a Dask frame")
    centres = (dask.delayed(_centre)(data.read, partition).compute() for partition in data.partitions)
    return next(centre for centre in centres if centre is not None)


def reduce_partitions(data: Partitioned, recipe: Recipe) -> Statistics:
    dask = require("dask", "dask", "Fitting a Dask frame")
    read, shared = (dask.delayed(value, traverse=False) for value in (data.read, recipe))
    parts: list[Any] = [dask.delayed(_reduce)(read, partition, shared) for partition in data.partitions]
    while len(parts) > 1:
        parts = [
            dask.delayed(_merge)(*parts[start : start + _FAN_IN]) for start in range(0, len(parts), _FAN_IN)
        ]
    statistics: Statistics = parts[0].compute()
    return statistics


def _centre(read: PartitionReader, partition: pd.DataFrame) -> Floats | None:
    rows = read(partition)[0]
    return rough_centre(rows) if len(rows) else None


def _reduce(read: PartitionReader, partition: pd.DataFrame, recipe: Recipe) -> Statistics | None:
    rows = read(partition)[0]
    return reduce_rows(rows, recipe) if len(rows) else None


def _merge(*parts: Statistics | None) -> Statistics | None:
    present = [part for part in parts if part is not None]
    return merge(present) if present else None
