"""Every column type gives the same labels in Python, in a typed file, and in a fresh process."""

import datetime
import io
import json
import subprocess
import sys
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute
import pyarrow.feather
import pyreadstat
import pytest

from quadmix import DataError, DataWarning, design_matrices
from quadmix.readers.file_table import read_table
from quadmix.readers.source import Kinds, Source, Wanted

LONG = [10**17 + 2, None, 10**17 + 1]
TENTHS, WORDS = [0.2, None, 0.1], ["b", None, "a"]
DAYS = [datetime.date(2024, 1, 2), None, datetime.date(2024, 1, 1)]
SPANS = [datetime.timedelta(10), None, datetime.timedelta(2)]
UUIDS = [uuid.UUID(int=2), None, uuid.UUID(int=1)]
IDS, DATES = [10**17 + 1, 10**17 + 2], list(pd.date_range("2024-01-01", periods=2))
PARIS = [day.tz_localize("Europe/Paris") for day in DATES]

# Each column has a missing value between two labels, and comes with those labels in their right order.
COLUMNS = {
    "Int64": (pd.Series(LONG, dtype="Int64"), IDS),
    "decimal": (pd.Series([v and Decimal(v) for v in LONG]), IDS),
    "float32": (pd.Series(TENTHS, dtype="float32"), [0.1, 0.2]),
    "float16": (pd.Series(TENTHS, dtype="float16"), [0.1, 0.2]),
    "boolean": (pd.Series([True, None, False], dtype="boolean"), [False, True]),
    "category": (pd.Series(pd.Categorical(WORDS, ["b", "z", "a"])), ["b", "a"]),
    "period": (pd.Series(["2024-02", None, "2024-01"], dtype="period[M]"), ["2024-01", "2024-02"]),
    "interval": (
        pd.Series([pd.Interval(10.0, 11.0), None, pd.Interval(2.0, 3.0)]),
        ["(2.0, 3.0]", "(10.0, 11.0]"],
    ),
    "timedelta": (pd.Series(SPANS), ["2 days 00:00:00", "10 days 00:00:00"]),
    "date": (pd.Series(DAYS), DATES),
    "arrow uint64": (pa.array([2**63 + 2, None, 2**63 + 1], pa.uint64()), [str(2**63 + 1), str(2**63 + 2)]),
    "arrow bytes": (pa.array([b"b", None, b"a"], pa.binary(1)), ["a", "b"]),
    "arrow time": (pa.array([7200, None, 3600], pa.time32("s")), ["01:00:00", "02:00:00"]),
    "arrow runs": (pa.compute.run_end_encode(pa.array(LONG)), IDS),
    "arrow null entry": (pa.array(WORDS).dictionary_encode(null_encoding="encode"), ["a", "b"]),
    "arrow NaN entry": (pa.array([0.2, np.nan, 0.1], pa.float32()).dictionary_encode(), [0.1, 0.2]),
    "polars Int64": (pl.Series(LONG), IDS),
    "polars Decimal": (pl.Series(LONG).cast(pl.Decimal(20, 0)), IDS),
    "polars Enum": (pl.Series(WORDS, dtype=pl.Enum(["b", "a"])), ["b", "a"]),
    "polars Enum, reversed": (pl.Series(["a", None, "é;"], dtype=pl.Enum(["z", "é;", "a"])), ["é;", "a"]),
    "polars Categorical": (pl.Series(WORDS, dtype=pl.Categorical), ["a", "b"]),
    "polars zone": (pl.Series(DAYS).cast(pl.Datetime).dt.replace_time_zone("Europe/Paris"), PARIS),
}
if hasattr(pa, "uuid"):  # these came after the oldest pyarrow that quadmix supports
    COLUMNS["arrow uuid"] = (
        pa.array([u and u.bytes for u in UUIDS], pa.uuid()),
        [str(UUIDS[2]), str(UUIDS[0])],
    )
    COLUMNS["arrow view"] = (pa.array([b"b", None, b"a"], pa.binary_view()), ["a", "b"])
ONLY_IN_PYTHON = {
    "sparse": (pd.Series(TENTHS, dtype="Sparse[float32]"), [0.1, 0.2]),
    "big-endian": (pd.Series(np.array([0.2, np.nan, 0.1], ">f8")), [0.1, 0.2]),
    "mixed numbers": (pd.Series([IDS[1], None, float(10**17)], dtype=object), [10**17, IDS[1]]),
    "polars Int128": (pl.Series(LONG, dtype=pl.Int128), IDS),
}
NO_PARQUET = {"arrow runs", "arrow null entry", "arrow view", "float16"}


def table(column):
    make = {pd.Series: pd.DataFrame, pl.Series: pl.DataFrame}.get(type(column), pa.table)
    return make({"y": [1.0, 2.0, 4.0], "g": column})


def save(name, folder):
    data, paths = table(COLUMNS[name][0]), [folder / f"{name}.feather", folder / f"{name}.parquet"]
    if isinstance(data, pl.DataFrame):
        data.write_ipc(paths[0], compat_level=pl.CompatLevel.oldest())
        data.write_parquet(paths[1])
        return paths
    data = pa.table(data)
    pa.feather.write_feather(data, paths[0])
    if name in NO_PARQUET:
        return paths[:1]
    pytest.importorskip("pyarrow.parquet").write_table(data, paths[1])
    return paths


def levels(data):
    with pytest.warns(DataWarning, match="Dropped 1 of 3"):
        return design_matrices("y ~ (1|g)", data).levels["g"].tolist()


@pytest.mark.parametrize("name", [*COLUMNS, *ONLY_IN_PYTHON])
def test_each_type_gives_its_labels(name, tmp_path):
    column, expected = (COLUMNS | ONLY_IN_PYTHON)[name]
    assert levels(table(column)) == expected
    if isinstance(column, pa.Array):
        assert levels(table(pd.Series(pd.arrays.ArrowExtensionArray(column)))) == expected
    for path in save(name, tmp_path) if name in COLUMNS else ():
        assert (
            levels(read_table(Source(str(path)), Wanted(("y", "g"))).frame(Kinds(groups={"g"}))) == expected
        )


def test_a_fresh_process_knows_the_types_of_pandas(tmp_path):
    names = ["period", "interval"]
    program = (
        "import json, sys, quadmix; from quadmix.readers.file_table import *\n"
        "from quadmix.readers.source import *\n"
        "frames = [read_table(Source(path), Wanted(('y', 'g'))).frame(Kinds()) for path in sys.argv[1:]]\n"
        "print(json.dumps([quadmix.design_matrices('y ~ (1|g)', f).levels['g'].tolist() for f in frames]))"
    )
    paths = [path for name in names for path in save(name, tmp_path)]
    printed = subprocess.run([sys.executable, "-c", program, *paths], capture_output=True, check=True).stdout
    assert json.loads(printed) == [COLUMNS[name][1] for name in names for _ in range(2)]


@pytest.mark.parametrize(
    "column",
    [
        pl.Series([[1], [2], [3]], dtype=pl.Array(pl.Int8, 1)),
        pl.Series([{"a": 1}] * 3),
        pa.array([[1], [2], [3]]),
    ],
)
def test_nested_values_are_refused_by_name(column):
    with pytest.raises(DataError, match="Column 'g' holds values such as"):
        design_matrices("y ~ g", table(column))


def stata(frame, **options):
    out = io.BytesIO()
    frame.to_stata(out, write_index=False, **options)
    return out.getvalue()


def test_single_precision_and_long_integers_keep_their_spelling(read):
    content = stata(pd.DataFrame({"g": np.float32([0.1, 99.9])}))
    assert read(content, "g", Kinds(matched={"g"})) == {"g": ["0.1", "99.9"]}
    assert read(content, "g", Kinds(missing={"99.9"}))["g"][1] is None
    content = pd.DataFrame({"g": [*IDS, -99]}).to_parquet()
    assert read(content, "g", Kinds(missing={"-99"})) == {"g": [*IDS, None]}
    assert read(f"g,i\n{IDS[0]},1\n,2\n{IDS[1]},3", "g") == {"g": [IDS[0], None, IDS[1]]}


def test_a_yes_no_outcome_is_its_codes(read, tmp_path):
    frame, outcome = pd.DataFrame({"v": [0, 1, 9]}), {"outcomes": {"v"}}
    labels = {"v": {0: "No", 1: "Yes", 9: "Refused"}}
    pyreadstat.write_sav(frame, str(tmp_path / "a.sav"), variable_value_labels=labels)
    for content in (stata(frame, value_labels=labels), (tmp_path / "a.sav").read_bytes()):
        assert read(content, "v", Kinds(**outcome, missing={"Refused"})) == {"v": [0, 1, None]}
        assert read(content, "v", Kinds(missing={"9"})) == {"v": ["No", "Yes", None]}
        with pytest.raises(DataError, match=r"'No', 'Yes', 'Refused'.*--numbers 'v'.*--na"):
            read(content, "v", Kinds(**outcome))
    with pytest.warns(DataWarning, match="chance of 'No'"):
        read(stata(frame[:2], value_labels={"v": {0: "Yes", 1: "No"}}), "v", Kinds(**outcome))


@pytest.mark.parametrize("form", ["to_parquet", "to_feather"])
def test_categories_of_numbers_stay_a_factor(tmp_path, form):
    path = str(tmp_path / "table")
    getattr(pd.DataFrame({"y": [1.0, 2, 4, 3], "g": pd.Categorical([10, 1, 2, 1])}), form)(path)
    table = read_table(Source(path), Wanted(("y", "g")))
    assert list(design_matrices("y ~ g", table.frame(Kinds())).fixed) == ["Intercept", "g[T.2]", "g[T.10]"]
    assert design_matrices("y ~ g", table.frame(Kinds(numbers={"g"}))).fixed["g"].tolist() == [10, 1, 2, 1]


@pytest.mark.parametrize("form", ["to_parquet", "to_feather"])
def test_an_index_of_even_steps_is_a_column(read, form):
    out = io.BytesIO()
    getattr(pd.DataFrame({"y": [3, 1, 2]}, pd.RangeIndex(2000, 2015, 5, name="year")), form)(out)
    assert read(out.getvalue(), ["y", "year"]) == {"y": [3, 1, 2], "year": [2000, 2005, 2010]}
    assert read(out.getvalue(), ["year"]) == {"year": [2000, 2005, 2010]}
    assert read(out.getvalue(), []) == {"y": [3, 1, 2]}
