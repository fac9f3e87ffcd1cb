"""Any supported table as a pandas frame. The user's own object is never changed."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from quadmix.arrays import Ints
from quadmix.design.frames.column_types import from_arrow, from_polars
from quadmix.design.frames.labels import to_labels
from quadmix.errors import DataError, QuadmixError, warn
from quadmix.wording import closest, listing, shown


def _library(data: object) -> str:
    return type(data).__module__.partition(".")[0]


def is_partitioned(data: object) -> bool:
    """Whether `data` is a Dask frame."""
    return _library(data) in ("dask", "dask_expr") and hasattr(data, "columns")


def column_names(data: Any) -> list[Any]:
    """The names of the columns of any supported table."""
    if isinstance(data, pd.DataFrame) or is_partitioned(data):
        return list(data.columns.tolist())
    if isinstance(data, Mapping):
        return list(data)
    if _library(data) == "polars" and hasattr(data, "collect_schema"):
        return list(data.collect_schema().names())
    if _library(data) == "pyarrow" and hasattr(data, "column_names"):
        return list(data.column_names)
    raise DataError(
        "The data must be a pandas, Polars or Dask frame, an Arrow table or a dict of columns, not "
        f"{type(data).__name__}. Read a file with pandas.read_csv, or wrap an array in pandas.DataFrame."
    )


def index_names(data: Any) -> list[Any]:
    """The names of the levels of a pandas or Dask frame's index."""
    if is_partitioned(data):
        data = data._meta
    return [name for name in data.index.names if name is not None] if isinstance(data, pd.DataFrame) else []


def require_columns(
    wanted: Iterable[Any], data: Any, names: Sequence[Any], error: type[QuadmixError] = DataError
) -> None:
    """Raise, with the closest names, unless each wanted column is among the data's `names` exactly once."""
    present = set(names)
    for name in wanted:
        if name not in present and name in index_names(data):
            raise error(
                f"{shown(name)} is in the index of the data, and only columns are read. Make it a column "
                "with .reset_index()."
            )
        if name not in present:
            raise error(
                f"The data have no column {shown(name)}. {closest(str(name), map(str, names))}"
                f"Their columns are {listing(names)}. Variables outside the data are not looked up."
            )
        if len(present) < len(names) and names.count(name) > 1:
            raise DataError(f"The data have {names.count(name)} columns called {shown(name)}. Rename them.")


def as_frame(data: Any, columns: Iterable[Any] | None = None) -> pd.DataFrame:
    """A pandas frame that has at least `columns` (by default, all), which must exist.

    A pandas frame comes back as it is, so the caller must not write to the result.
    """
    names = column_names(data)
    wanted = names if columns is None else list(dict.fromkeys(columns))
    if columns is not None or not isinstance(data, pd.DataFrame):
        require_columns(wanted, data, names)
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Mapping):
        return _from_mapping(data, wanted)
    if is_partitioned(data):
        return pd.DataFrame(data[wanted].compute())
    if _library(data) == "pyarrow":
        # pandas and R store a factor's levels in the order that the user gave them.
        keep_order = bool({b"pandas", b"r"} & set(data.schema.metadata or ()))
        arrays = {
            name: from_arrow(data.column(name), data.schema.field(name).metadata, keep_order=keep_order)
            for name in wanted
        }
    else:
        if hasattr(data, "collect"):
            data = data.select(wanted or names[:1]).collect()
        arrays = {name: from_polars(data.get_column(name)) for name in wanted}
    return pd.DataFrame(arrays, index=pd.RangeIndex(len(data)), copy=False)


def _from_mapping(data: Mapping[Any, Any], wanted: list[Any]) -> pd.DataFrame:
    # Columns are paired by position, and single values are repeated.
    listed = [
        name for name in data if pd.api.types.is_list_like(data[name]) or hasattr(data[name], "__array__")
    ]
    listed = [name for name in listed if not np.isscalar(data[name])]
    arrays = {name: as_series(data[name], name).array for name in wanted if name in listed}
    lengths = {name: len(array) for name, array in arrays.items()}
    if len(set(lengths.values())) > 1:
        sizes = ", ".join(f"{shown(name)} has {length:,}" for name, length in lengths.items())
        raise DataError(f"The columns differ in length: {sizes}. Give each one value for each row.")
    indexes = (data[name].index for name in arrays if isinstance(data[name], pd.Series))
    model = next(iter(arrays or listed), None)
    index = pd.RangeIndex(int(bool(data))) if model is None else as_series(data[model], model).index
    warn_of_order({name: data[name] for name in arrays}, next(indexes, index))
    return pd.DataFrame({name: arrays.get(name, data[name]) for name in wanted}, index=index, copy=False)


def as_series(values: Any, name: Any) -> "pd.Series[Any]":
    """One column, from a sequence or any library's array."""
    if isinstance(values, pd.Series):
        return values
    if _library(values) == "polars" and hasattr(values, "dtype"):
        values = from_polars(values)
    elif _library(values) == "pyarrow" and hasattr(values, "null_count"):
        values = from_arrow(values)
    try:
        return pd.Series(values, name=name, copy=False)
    except (TypeError, ValueError) as error:
        raise DataError(f"{shown(name)} must be one column, with one value for each row: {error}") from error


def as_list(values: Any) -> list[Any]:
    """An argument that is one name or label, or several."""
    return list(values) if pd.api.types.is_list_like(values) else [values]


def is_reordered(values: Any, index: pd.Index) -> bool:
    """Whether pandas, which pairs rows by label, would pair them otherwise than their positions do."""
    if not isinstance(values, pd.Series | pd.DataFrame) or values.index.equals(index):
        return False
    return values.index.nlevels == index.nlevels and bool(values.index.isin(index).all())


def warn_of_order(given: Mapping[str, Any], index: pd.Index) -> None:
    """Warn of arguments whose index holds the rows' labels in another order."""
    if names := [name for name, values in given.items() if is_reordered(values, index)]:
        warn(
            f"The index of {listing(names)} has the labels of the other rows in another order, and rows are "
            "paired by position. To pair them by label, reorder it with .loc; to confirm, use .to_numpy()."
        )


def factorize(series: "pd.Series[Any]") -> tuple[Ints, pd.Index]:
    """Each row's code (-1 if missing) and the observed labels: in a categorical's order, else sorted."""
    labels = to_labels(series)
    labels = labels.observed_or_missing() if (labels.codes < 0).any() else labels.observed()
    return labels.codes, labels.levels
