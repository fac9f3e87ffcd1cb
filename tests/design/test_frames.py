"""Columns of every type and library, missing values, and the numbers that go with each row."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from quadmix.design.build import build
from quadmix.design.frames.conversion import as_frame, factorize
from quadmix.design.inspection import design_matrices
from quadmix.design.response import RowReport
from quadmix.errors import DataError, DataWarning, PriorError, QuadmixError

FORMULA = "y ~ x + f + (1|g) + (1|g:k)"


def assert_same(one, other):
    np.testing.assert_array_equal(one.y, other.y)
    assert list(one.fixed.columns) == list(other.fixed.columns)
    np.testing.assert_array_equal(one.fixed, other.fixed)
    for factor in other.codes:
        np.testing.assert_array_equal(one.codes[factor], other.codes[factor])
        assert one.levels[factor].tolist() == other.levels[factor].tolist()


def converted(frame, how):
    if how in ("object", "str", "string", "string[python]", "category"):
        return frame.astype({"f": how, "g": how}).assign(g=lambda d: d["g"].where(frame["g"].notna()))
    if how in ("nullable", "dict"):
        return frame.convert_dtypes() if how == "nullable" else {name: frame[name].tolist() for name in frame}
    pa = pytest.importorskip("pyarrow")
    table = pa.table({name: pa.array(frame[name], from_pandas=True) for name in frame})
    if "dictionary" in how:
        table = pa.table(
            {n: table[n].dictionary_encode() if n in "fg" else table[n] for n in table.column_names}
        )
    if how.startswith("polars"):
        pl = pytest.importorskip("polars")
        return pl.from_arrow(table).lazy() if "lazy" in how else pl.from_arrow(table)
    return table.to_pandas(types_mapper=pd.ArrowDtype) if "pandas" in how else table


@pytest.mark.parametrize(
    "how",
    [
        *(
            "object",
            "str",
            "string",
            "string[python]",
            "category",
            "nullable",
            "dict",
            "arrow",
            "arrow in pandas",
        ),
        *("dictionary", "dictionary in pandas", "polars", "polars dictionary", "polars lazy"),
    ],
)
def test_every_container_gives_the_same_design(how, frame):
    frame.loc[3, "g"], frame.loc[5, "x"] = None, np.nan
    frame["k"] = frame["k"].where(frame.index != 8)
    with pytest.warns(DataWarning, match="Dropped 3 of 120"):
        found = design_matrices(FORMULA, converted(frame, how))
    assert_same(found, design_matrices(FORMULA, frame.dropna().astype({"k": int})))


def test_declared_orders_survive_arrow_and_polars(frame):
    pa, pl = pytest.importorskip("pyarrow"), pytest.importorskip("polars")
    order = ["lo", "mid", "hi"]
    table = pa.Table.from_pandas(frame.assign(f=pd.Categorical(frame["f"], order)))
    for data in (table, pl.from_pandas(frame).cast({"f": pl.Enum(order)})):
        assert build("y ~ f", data).encoder.fixed_names == ("Intercept", "f[T.mid]", "f[T.hi]")


def test_as_frame_converts_only_what_is_needed():
    assert as_frame({"a": [1, 2], "b": "same", "c": [[], [], []]}, ["a", "b"]).to_dict("list") == {
        "a": [1, 2],
        "b": ["same", "same"],
    }
    assert len(as_frame({"a": [1, 2, 3]}, [])) == 3
    shuffled = {"a": pd.Series([1, 2], index=[1, 0]), "b": pd.Series([3, 4])}
    assert as_frame(shuffled).to_numpy().tolist() == [[1, 3], [2, 4]]
    for data, message in [({"a": [1], "b": [1, 2]}, "differ in length"), (np.ones((2, 2)), "ndarray")]:
        with pytest.raises(DataError, match=message):
            as_frame(data)


@pytest.mark.parametrize(
    "labels",
    [
        ["OH", "AK", "AL"],
        ["id0000010", "id0000002", "id1000000"],
        ["a-same-tail", "b-same-tail"],
        ["abcdefgh", "abcdefgi", "Abcdefgz"],
        ["é", "zz", "aa"],
        ["ab", "c", "def"],
        ["10", "2", "1", ""],
        [2**62, -(2**62), 2**62 + 1],
        [7, -3, 10**12],
        [0.5, 6.0],
        [True, False],
    ],
)
@pytest.mark.parametrize("dtype", [None, object])
def test_factorize_agrees_with_numpy(labels, dtype):
    drawn = [labels[i] for i in np.random.default_rng(0).integers(len(labels), size=5_000)]
    whole = pd.Series(drawn, dtype=dtype)
    expected, inverse = np.unique(drawn[7:], return_inverse=True)
    for series in (whole[7:], pd.concat([whole[7:100], whole[100:]])):
        codes, levels = factorize(series)
        assert levels.tolist() == expected.tolist()
        np.testing.assert_array_equal(codes, inverse)


def test_a_long_frame_with_a_level_only_in_its_last_row():
    codes = np.append(np.arange(260_000) % 2, 2)
    labels = np.array(["a", "b", "c"], dtype=object)[codes]
    data = {"y": codes, "g": labels, "h": pd.Categorical(labels, list("abcd")), "k": codes}
    built = build("y ~ (1|g) + (1|h) + (1|k)", data)
    np.testing.assert_array_equal([group.codes for group in built.rows.groups], [codes] * 3)
    assert [len(term.levels) for term in built.encoder.terms] == [3, 3, 3]


def test_factorize_marks_missing_and_drops_unused_levels():
    codes, levels = factorize(pd.Series(pd.Categorical(["b", None, "c"], ["a", "c", "b"])))
    assert (codes.tolist(), levels.tolist()) == ([1, -1, 0], ["c", "b"])


@pytest.mark.parametrize(
    "dtype", ["int8", "uint8", "Int8", "Int64", "Float64", "float16", "float32", object, Decimal]
)
def test_numbers_are_widened_first(dtype):
    ages = pd.Series([20, 100, 127])
    ages = ages.map(Decimal) if dtype is Decimal else ages.astype(dtype)
    fixed = design_matrices("y ~ 0 + age + I(age**2)", {"y": [1, 2, 3], "age": ages}).fixed
    assert fixed.to_numpy().tolist() == [[20, 400], [100, 10_000], [127, 16_129]]


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize(("last", "dtype"), [(True, bool), (None, object), (None, "boolean"), (True, object)])
def test_booleans_have_one_coding(last, dtype):
    data = {"y": [1, 2, 3], "b": pd.Series([True, False, last], dtype=dtype)}
    assert design_matrices("y ~ b", data).fixed["b"].tolist()[:2] == [1, 0]
    assert list(design_matrices("y ~ C(b)", data).fixed) == ["Intercept", "C(b)[T.True]"]


@pytest.mark.parametrize(
    "days",
    [
        pd.to_datetime(["2024-02-01", "2024-01-01", "2024-02-01"]),
        pd.to_datetime(["2024-02-01", "2024-01-01", "2024-02-01"]).tz_localize("UTC"),
        pd.PeriodIndex(["2024-02", "2024-01", "2024-02"], freq="M"),
        pd.to_timedelta([10, 9, 10], unit="D"),
        [datetime.date(2024, month, 1) for month in (2, 1, 2)],
    ],
)
def test_dates_are_labels_and_not_predictors(days):
    data = pd.DataFrame({"y": [1, 2, 3], "day": days})
    with pytest.raises(DataError, match=r"'day'.*dt.days.*C\(day\)"):
        build("y ~ day", data)
    built = build("y ~ C(day) + (1|day)", data)
    assert built.rows.groups[0].codes.tolist() == [1, 0, 1]
    assert built.encoder.encode(data[2:]).rows.groups[0].codes.tolist() == [1]


def test_one_mask_by_position_before_any_transform(frame):
    frame = frame.assign(w=1.0, unused=np.nan).set_axis([0, 1] * 60)
    for row, name in enumerate(["y", "x", "g", "w"]):
        frame.iloc[[row, 10], frame.columns.get_loc(name)] = None
    frame.iloc[20, frame.columns.get_loc("w")] = 0
    before = frame.copy()
    with pytest.warns(DataWarning, match="Dropped 5 of 120") as caught:
        built = build("y ~ center(x) + (1|g)", frame, weights="w")
    assert len(caught) == 1
    assert built.report == RowReport(114, 5, {"y": 2, "w": 2, "x": 2, "g": 2}, 1)
    kept = frame.iloc[np.setdiff1d(range(120), [0, 1, 2, 3, 10, 20])]
    np.testing.assert_allclose(built.rows.fixed.transposed()[1], kept.x - kept.x.mean(), atol=1e-14)
    pd.testing.assert_index_equal(built.index, kept.index)
    pd.testing.assert_frame_equal(frame, before)
    with pytest.raises(DataError, match="'x': 2"):
        build("y ~ x", frame, missing="raise")


def with_text(frame, stray):
    return frame.assign(x=[stray, *frame["x"].round(2).astype(str)[1:]])


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("y ~ x", lambda d: d.assign(x=np.nan), "Every value of 'x'"),
        ("y ~ (1|g)", lambda d: d.assign(g=None), "Every value of 'g'"),
        ("y ~ x", lambda d: d.assign(x=d.x.where(d.index > 0, np.inf)), "'x' is infinite in 1 row"),
        ("y ~ log(k - 1)", lambda d: d, r"'log\(k - 1\)' is infinite.*k = 1"),
        ("sqrt(y) ~ x", lambda d: d, r"sqrt\(y\)"),
        ("y ~ x", lambda d: d[:0], "no rows"),
        ("y ~ x", lambda d: with_text(d, "n/a"), "'n/a'"),
        ("y ~ x", lambda d: with_text(d, "12,5"), "'12,5'"),
        ("y ~ x", lambda d: with_text(d, "refused"), "'refused'"),
        ("y ~ x", lambda d: with_text(d, "1.5"), "looks like numbers"),
        ("y ~ x", lambda d: d.assign(x=["?", *d.k[1:]]), r"'\?'"),
        ("y ~ log(x)", lambda d: with_text(d, "n/a"), "'n/a'"),
        ("x ~ z", lambda d: with_text(d, "n/a"), "'n/a'"),
        ("y ~ x", lambda d: d.assign(x=[[1]] * 120), "neither numbers nor labels"),
        ("y ~ x", lambda d: d.assign(x=1j), "complex"),
        ("y ~ x", lambda d: d.rename(columns={"z": "x"}), "2 columns called 'x'"),
        ("y ~ scale(x)", lambda d: d.assign(x=0.1), "all the same"),
        ("y ~ poly(k, 4)", lambda d: d, "distinct values"),
        ("y ~ x:z", lambda d: d.assign(x=1e200, z=1e200), "overflows"),
    ],
)
def test_bad_columns_are_named(formula, change, message, frame):
    with pytest.raises(DataError, match=message):
        build(formula, change(frame))


@pytest.mark.parametrize("labels", [["1", "10", "2"], ["0", "1", "2", "3+"], ["18-29", "30-44", "45+"]])
def test_codes_stay_labels(labels):
    names = build("y ~ 0 + c", {"y": range(len(labels)), "c": labels}).encoder.fixed_names
    assert names == tuple(f"c[{label}]" for label in labels)


def test_unused_categories_are_dropped_and_the_order_kept(frame):
    frame["f"] = pd.Categorical(frame["f"], ["none", "mid", "lo", "hi"])
    frame["band"] = pd.cut(frame["x"], [-9, 2, 3, 10, 20])
    encoder = build("y ~ f + C(band, Treatment('(2, 3]')) + (1|f)", frame).encoder
    assert [name.partition("[T.")[2] for name in encoder.fixed_names[1:]] == [
        "lo]",
        "hi]",
        "(-9, 2]]",
        "(3, 10]]",
    ]
    assert encoder.terms[0].levels.tolist() == ["mid", "lo", "hi"]


def test_a_fixed_factor_of_one_level_is_named(frame):
    with pytest.warns(DataWarning, match="'h' has one level"):
        assert build("y ~ h", frame[frame["h"] == "u"]).encoder.fixed_names == ("Intercept",)


def test_combinations_are_those_observed_and_never_merge():
    data = {
        "y": [1, 2, 3, 4],
        "a": ["x:y", "x", "x", "`x"],
        "b": ["z", "y:z", "y:z", "y`:z"],
        "k": [6.0, 6, 7, 6],
    }
    design = design_matrices("y ~ (1|a:b) + (1|k/a)", data)
    assert design.codes["a:b"].tolist() == [2, 1, 1, 0]
    assert design.levels["a:b"].is_unique
    assert design.levels["k"].dtype == np.int64
    assert design.levels["k:a"][design.codes["k:a"][1:3]].tolist() == ["6:x", "7:x"]


def test_terms_on_one_factor_share_their_codes(frame):
    intercept, slope = build("y ~ (x||g:h)", frame).rows.groups
    assert intercept.codes is slope.codes
    assert intercept.values is None
    np.testing.assert_array_equal(slope.values, frame[["x"]])


def test_levels_under_a_structure(frame):
    given = pd.Index([4.0, 3, 2, 1, 0])
    built = build("y ~ C(k) + (x||k)", frame, levels={"1|k": given})
    assert [term.levels.tolist() for term in built.encoder.terms] == [[4, 3, 2, 1, 0], [1, 2, 3, 4]]
    np.testing.assert_array_equal([group.codes for group in built.rows.groups], [4 - frame.k, frame.k - 1])
    frame["f"] = pd.Categorical(frame["f"], ["none", "lo", "mid", "hi"])
    encoder = build("y ~ (1|f)", frame, levels={"1|f": None}).encoder
    assert encoder.encode({"f": ["none", "hi"]}).rows.groups[0].codes.tolist() == [0, 3]
    with pytest.raises(DataError, match=r"'top'.*structure"):
        encoder.encode({"f": ["top"]})
    with pytest.raises(DataError, match="'v' against 'V'"):
        build("y ~ (1|h)", frame, levels={"1|h": pd.Index(["u", "V"])})
    with pytest.raises(PriorError, match=r"valid keys are '1\|h'"):
        build("y ~ (1|h)", frame, levels={"h": None})


def test_values_for_each_row_are_taken_by_position(frame):
    with pytest.warns(DataWarning, match="'weights'.*another order"):
        built = build("y ~ x", frame, weights=frame["z"][::-1], frequencies=list(frame["k"]))
    np.testing.assert_array_equal(built.rows.weights, frame["z"].to_numpy()[::-1])
    np.testing.assert_array_equal(built.rows.frequencies, frame["k"])


def test_later_edits_of_the_data_do_not_reach_the_rows():
    data = {name: np.array([1.0, 2, 3]) for name in "yxw"}
    rows = build("y ~ 0 + x", data, weights=data["w"]).rows
    for column in data.values():
        column[:] = 0
    np.testing.assert_array_equal([rows.y, rows.fixed.transposed()[0], rows.weights], [[1, 2, 3]] * 3)


def test_a_level_with_only_rows_of_zero_weight_is_absent(frame):
    built = build("y ~ (1|h)", frame, weights=frame["h"] == "u")
    assert built.encoder.terms[0].levels.tolist() == ["u"]


def test_binomial_outcomes(frame):
    frame = frame.assign(yes=frame["y"] > 0, s=frame["k"] - 1, n=3)
    rows = build("yes ~ x", frame, family="binomial").rows
    np.testing.assert_array_equal([rows.y, rows.trials], [frame["yes"], np.ones(120)])
    for left, trials in [("s", "n"), ("s", 3), ("cbind(s, n - s)", None)]:
        rows = build(f"{left} ~ x", frame, family="binomial", trials=trials).rows
        np.testing.assert_array_equal([rows.y, rows.trials], [frame["s"], frame["n"]])
    assert build("cbind(s, s) ~ x", frame, family="binomial").report.zero_weight == (frame["s"] == 0).sum()


@pytest.mark.parametrize(
    ("left", "options", "message"),
    [
        ("y", {"weights": "y"}, "weights='y'.*negative"),
        ("y", {"weights": "f"}, "must hold numbers"),
        ("y", {"weights": "Z"}, "Did you mean 'z'"),
        ("y", {"weights": [1, 2]}, "2 values for 120 rows"),
        ("y", {"weights": np.ones((120, 2))}, "one column"),
        ("y", {"weights": np.zeros(120)}, "No rows are left"),
        ("y", {"frequencies": "z"}, "survey weights"),
        ("y", {"se": np.zeros(120)}, "positive"),
        ("y", {"se": "z", "weights": "z"}, "not both"),
        ("y", {"trials": "k"}, "binomial"),
        ("y", {"family": "gamma"}, "'gaussian', 'binomial'"),
        ("y", {"missing": "skip"}, "'drop' or 'raise'"),
        ("k", {"family": "binomial"}, "0 or 1"),
        ("h", {"family": "binomial"}, "h == 'v'"),
        ("k", {"family": "binomial", "trials": 3}, "has the value 4"),
        ("k/4", {"family": "binomial", "trials": 4}, "proportion"),
        ("k", {"family": "binomial", "trials": "z"}, "whole"),
        ("cbind(k, 3 - k)", {"family": "binomial"}, "has the value -1"),
        ("cbind(k, k)", {"family": "binomial", "trials": "k"}, "already"),
        ("y > 0", {"family": "binomial", "weights": "k"}, "weights cannot"),
        ("y > 0", {"family": "binomial", "se": "k"}, "se cannot"),
    ],
)
def test_bad_options_are_named(left, options, message, frame):
    with pytest.raises(QuadmixError, match=message):
        build(f"{left} ~ x", frame, **options)


@pytest.mark.parametrize("right", ["g", "(1|g)", "(1|h:g)", "C(g)"])
@pytest.mark.parametrize(
    ("label", "slip"), [("Ohio", "OHIO"), ("Ohio", " Ohio"), ("St", "St."), ("06", "6"), ("Ohio", "Ｏhio")]
)
def test_labels_that_are_nearly_alike_are_kept_and_pointed_out(frame, right, label, slip):
    frame["g"] = [label, slip, "Utah"] * 40
    with pytest.warns(DataWarning, match="'g' has labels that are nearly alike") as caught:
        assert len(build(f"y ~ {right}", frame).encoder.levels["g"]) == 3
    assert len(caught) == 1
    assert repr(label) in str(caught[0].message) and repr(slip) in str(caught[0].message)


@pytest.mark.filterwarnings("error")
def test_labels_that_only_look_like_numbers_are_not_alike(frame):
    frame["g"] = ["1", "10", "1.01", "1.1", "0", "a\0b"] * 20
    assert len(build("y ~ (1|g)", frame).encoder.levels["g"]) == 6


def test_many_dates_as_text_are_no_predictor(frame):
    frame["day"] = pd.date_range("2024-01-01", periods=120).strftime("%Y-%m-%d")
    with pytest.raises(DataError, match=r"'day' holds dates as text.*C\(day\)"):
        build("y ~ day", frame)
    assert len(build("y ~ day", frame.head(3)).rows.fixed.names) == 3
