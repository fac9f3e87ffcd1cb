import datetime
import decimal
import io
import json
import pickle
import uuid
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from quadmix.errors import DataError, QuadmixError
from quadmix.saved import container
from quadmix.saved.values import unpack


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("container") / "a.qmx"


def read(path):
    return unpack(*container.read(path, 1)[1:])["content"]


def again(value, path):
    container.write({"content": value}, path, 1)
    return read(path)


def test_plain_values_keep_their_types(path):
    value = {
        (1, "a"): [np.inf, -np.inf, np.nan, -0.0, 0.1, 2**80, True, None, "\ud800", b"\0", {"$": "array"}],
        3: frozenset({2}),
        None: (np.float32(0.1), np.int8(3), np.bool_(True), np.datetime64("2020-01-01"), pd.NA, pd.NaT),
        "more": (decimal.Decimal("1.10"), uuid.UUID(int=5), datetime.time(3), datetime.timedelta(1, 2, 3)),
    }
    assert repr(again(value, path)) == repr(value)


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(3, name="i"),
        pd.Index(["007", "NA"]),
        pd.Index([], dtype=object),
        pd.Index([1, "a", (1, 2), datetime.date(2020, 1, 1), datetime.datetime(2020, 1, 1)], dtype=object),
        pd.Index([(1, 2), (3, 4)], tupleize_cols=False),
        pd.Index([0.1, np.nan]),
        pd.Index([True, False]),
        pd.Index([1, None], dtype="Int64"),
        pd.Index(["a", None], dtype="string"),
        pd.Index([1, 2], dtype="int64[pyarrow]"),
        pd.DatetimeIndex(["2020-01-01"]),
        pd.DatetimeIndex(["2020-01-01", "2020-07-01"], tz="Europe/Berlin"),
        pd.TimedeltaIndex(["1 day"]),
        pd.period_range("2020-01", periods=2, freq="M"),
        pd.interval_range(0, 2),
        pd.CategoricalIndex(["b", "a"], categories=["b", "c", "a"], ordered=True),
        pd.MultiIndex.from_arrays([["a", "b"], pd.cut([1, 5], 2)], names=["g", None]),
    ],
    ids=lambda index: str(index.dtype),
)
def test_labels_of_any_type(index, path):
    pd.testing.assert_index_equal(again(index, path), index, exact=True)


def test_arrays_keep_their_bits_and_layout_and_are_stored_once(path):
    array = np.random.default_rng(0).normal(size=(300, 40))
    matrix = sparse.csc_array(np.eye(3))
    first, second, turned, loaded, empty = again((array, array, array[:9:2].T, matrix, array[:0]), path)
    assert first is second and first.tobytes() == array.tobytes()
    assert turned.flags.f_contiguous and np.array_equal(turned, array[:9:2].T)
    assert type(loaded) is sparse.csc_array and np.array_equal(loaded.toarray(), np.eye(3))
    assert empty.shape == (0, 40)
    assert path.stat().st_size < 1.1 * array.nbytes


def test_what_needs_pickle_is_refused(path):
    with pytest.raises(QuadmixError, match=r"function.*pickle"):
        again(lambda: 0, path)


def npy(array):
    out = io.BytesIO()
    np.save(out, array)
    return out.getvalue()


@pytest.mark.parametrize(
    ("member", "content", "message"),
    [
        ("header.json", json.dumps({"format": "quadmix fit", "version": 2}), "version 2, newer"),
        ("header.json", json.dumps({"format": "quadmix fit", "version": 0}), "no format version 0"),
        ("header.json", "[]", "not a saved quadmix fit"),
        ("header.json", None, "not a saved quadmix fit"),
        ("tree.json", '{"root": 1, "nodes": []}', "checksum"),
        ("0.npy", None, "checksum"),
        ("0.npy", npy(np.ones(3)), "checksum"),
        ("0.npy", npy(np.array([{}])), "not a plain array"),
        ("0.npy", npy(np.ones(3)).replace(b"(3,), }" + b" " * 11, b"(300000000000,), }"), "size it states"),
        ("0.npy", bytes(12_000_000), "would unpack"),
    ],
    ids=range(10),
)
def test_a_changed_file_is_refused(path, member, content, message):
    again(np.zeros(3), path)
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()} | {member: content}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            if data is not None:
                archive.writestr(name, data)
    with pytest.raises(DataError, match=message):
        read(path)


@pytest.mark.parametrize("content", [b"", b"y,x\n1,2\n", pickle.dumps([1])])
def test_a_foreign_file_is_refused(path, content):
    path.write_bytes(content)
    with pytest.raises(DataError, match="not a saved quadmix fit"):
        read(path)


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(st.floats(0, 1, exclude_max=True), st.none() | st.integers(1, 255))
def test_a_cut_or_damaged_file_never_gives_other_numbers(path, where, flip):
    again(np.arange(9.0), path)
    data = bytearray(path.read_bytes())
    at = int(where * len(data))
    if flip is None:
        del data[at:]
    else:
        data[at] ^= flip
    path.write_bytes(data)
    try:
        assert read(path).tolist() == list(range(9))
    except DataError as error:
        assert path.name in str(error)
