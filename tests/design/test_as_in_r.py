"""Booleans and R's functions, held against R's own results on simulated rows (from_r/record.R)."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import quadmix as qm
from quadmix.design.build import build
from quadmix.design.partitioned.partitions import build_partitioned

R = json.loads((Path(__file__).parent / "from_r" / "matrices.json").read_text())
DATA = pd.DataFrame(R["data"]).assign(y=np.random.default_rng(0).normal(size=36), g=np.arange(36) % 5)
rank = np.linalg.matrix_rank

pytestmark = pytest.mark.filterwarnings("error::quadmix.errors.QuadmixWarning")


def fixed_of(rows):
    return rows.fixed.transposed()


def assert_replays(built, data=DATA):
    """Some rows alone, with booleans as 0 and 1, are coded as they were at the fit."""
    for rows in ([4], [35, 0, 0, 7]):
        for new in (data.iloc[rows], data.iloc[rows].astype({"a": int, "b": int})):
            again = built.encoder.encode(new).rows
            np.testing.assert_allclose(fixed_of(again), fixed_of(built.rows)[:, rows], atol=1e-12)
            for found, fitted in zip(again.groups, built.rows.groups, strict=True):
                np.testing.assert_array_equal(found.codes, fitted.codes[rows])
                assert fitted.values is None or np.array_equal(found.values, fitted.values[rows])


@pytest.mark.parametrize("right", R["booleans"])
def test_booleans_are_coded_as_in_r(right):
    expected = np.array(R["booleans"][right]["columns"], dtype=float)
    built = build(f"y ~ {right} + ({right}|g)", DATA)
    found = fixed_of(built.rows)
    assert len(found) == rank(found) == rank(expected) == rank(np.vstack([found, expected]))
    if len(found) == len(expected):  # otherwise R has a redundant column, which lm() would drop
        assert sorted(map(tuple, found.round(9))) == sorted(map(tuple, expected.round(9)))
    np.testing.assert_array_equal(built.rows.groups[0].values.T, found)
    assert_replays(built)


@pytest.mark.parametrize(
    ("right", "names"),
    [
        ("a*x", ["Intercept", "a", "x", "a:x"]),
        ("a*b", ["Intercept", "a", "b", "a:b"]),
        ("I(x > 0)*a", ["Intercept", "I(x > 0)", "a", "I(x > 0):a"]),
        ("0 + a", ["a[False]", "a[True]"]),
        ("a/x", ["Intercept", "a", "a[False]:x", "a[True]:x"]),
    ],
)
@pytest.mark.parametrize("dtype", [bool, object, "boolean", "bool[pyarrow]"])
def test_a_boolean_of_one_column_has_its_plain_name(right, names, dtype):
    data = DATA.astype({"a": dtype})
    assert list(qm.design_matrices(f"y ~ {right}", data).fixed) == names
    if dtype is not bool:
        data.loc[0, "a"] = None
        with pytest.warns(qm.DataWarning, match="Dropped 1 of"):
            found = qm.design_matrices(f"y ~ {right}", data).fixed
        pd.testing.assert_frame_equal(found, qm.design_matrices(f"y ~ {right}", DATA[1:]).fixed)


def test_each_value_of_a_boolean_has_its_own_slope_in_a_census():
    data = DATA.assign(y=np.where(DATA["a"], 1, 3) * DATA["x"] + DATA["y"] / 100)
    census = {"a": [False, False, True], "x": [1.0, 2.0, 2.0], "n": [1, 1, 5]}
    found = qm.fit("y ~ a/x", data).poststratify(census, by="a", weights="n")["mean"]
    np.testing.assert_allclose(found, [4.5, 2], atol=0.02)


def test_a_boolean_with_one_value_says_nothing_of_the_other():
    encoder = build("y ~ a:x", DATA[DATA["a"]]).encoder
    with pytest.raises(qm.DataError, match="'a' has the labels False"):
        encoder.encode(DATA)


def test_an_unseen_combination_of_tests_is_marked():
    lacking = (DATA["x"] > 0) & DATA["a"]
    unseen = build("y ~ I(x > 0)*a", DATA[~lacking]).encoder.encode(DATA).unseen
    np.testing.assert_array_equal(unseen["I(x > 0):a"], lacking)


@pytest.mark.parametrize("call", R["numbers"])
def test_numbers_are_rs(call):
    built = build(f"y ~ 0 + {call}", DATA)
    np.testing.assert_allclose(fixed_of(built.rows), [R["numbers"][call]], rtol=1e-12, atol=1e-13)
    assert_replays(built)


@pytest.mark.parametrize("call", R["factors"])
def test_factors_are_rs(call):
    levels, codes = (R["factors"][call][key] for key in ("levels", "codes"))
    built = build(f"y ~ {call} + (1|{call})", DATA)
    assert built.encoder.terms[0].levels.tolist() == levels
    assert built.rows.groups[0].codes.tolist() == codes
    assert [name.partition(")[T.")[2][:-1] for name in built.encoder.fixed_names[1:]] == levels[1:]
    np.testing.assert_array_equal(fixed_of(built.rows)[1:].T, np.eye(len(levels))[codes, 1:])
    assert_replays(built)


@pytest.mark.parametrize(
    "right",
    [
        "a/x + (0 + b|g) + I(age > 45):p",
        "0 + a:b + (1|a)",
        "cut(age, 4) + cut(scale(x), c(-9, 0, 9)):p + (1|cut(age, c(0, 5, 45, Inf), c('z', 'y', 'x')))",
        "relevel(factor(k), 3) + relevel(f, 'mid'):x + (1|relevel(cut(age, 3), 2))",
        "interaction(relevel(f, 'mid'), a) + (1|interaction(k, cut(x, 2)):b)",
    ],
)
def test_partitions_and_saved_fits_agree_with_the_frame(right, tmp_path):
    dask, frames = pytest.importorskip("dask"), pytest.importorskip("dask.dataframe")
    data = DATA.sort_values(["a", "k", "age"], ignore_index=True)  # so that each partition lacks some labels
    built = build(f"y ~ {right}", data)
    with dask.config.set(scheduler="synchronous"):
        encoder = build_partitioned(f"y ~ {right}", frames.from_pandas(data, npartitions=6)).encoder
    assert encoder.fixed_names == built.encoder.fixed_names
    assert [t.levels.tolist() for t in encoder.terms] == [t.levels.tolist() for t in built.encoder.terms]
    np.testing.assert_allclose(fixed_of(encoder.encode(data).rows), fixed_of(built.rows), atol=1e-12)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qm.QuadmixWarning)
        fit = qm.fit(f"y ~ {right}", data, tol=0.05)
    fit.save(tmp_path / "fit.qmx")
    found = qm.load(tmp_path / "fit.qmx").predict(data[30:])["mean"]
    np.testing.assert_allclose(found, fit.predict()["mean"][30:], atol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("cut(age, c(18, 45, 90))", r"value 18 lies in none.*include\.lowest=TRUE"),
        ("cut(age, c(18, 45, 90), right=FALSE)", r"value 90 lies in none.*include\.lowest=TRUE"),
        ("cut(age, c(0, 45, 80), labels=FALSE)", "value 90 lies in none.*Inf"),
        ("cut(age, c(0, 45, 45, 90))", "different numbers"),
        ("cut(age, c(0, 45, 90), labels=c('a'))", "each of 2 intervals"),
        ("cut(age, 1)", "number of intervals"),
        ("cut(age, 1e9)", "number of intervals"),
        ("cut(age, seq(0, 1e12))", "10,000 values"),
        ("cut(age, seq(0, 90, 0))", "Cannot compute"),
        ("cut(age)", r"cut\(\) missing.*breaks"),
        ("cut(age, 3, right='no')", "TRUE or FALSE"),
        ("cut(age, quantile(age))", "computed afresh"),
        ("cut(age, x)", "written out"),
        ("cut(0 * age, 3)", "no range"),
        ("cut(f, 3)", "must hold numbers"),
        ("relevel(f, 'Lo')", "Did you mean 'lo'"),
        ("relevel(factor(k), ref=6)", "label in quotes.*from 1 to 3"),
        ("relevel(f)", r"relevel\(\) missing.*ref"),
        ("relevel(C(f, contr.sum), 'lo')", "term of its own"),
        ("interaction()", "must be a variable"),
        ("interaction(f, k, sep=1)", "sep must be text"),
        ("interaction(ifelse(a, 'u.v', 'u'), ifelse(a, 'w', 'v.w'))", r"both be called 'u\.v\.w'"),
        ("factor(k, labels=c('a', 'b', 'c'))", "needs levels="),
        ("qlogis(age)", "undefined in 36 rows"),
        ("plogis(x, scale=-1)", "undefined in 36 rows"),
        ("plogis(x, rate=1)", r"plogis\(\) got an unexpected"),
        ("pmin(x, f)", "must hold numbers"),
        ("ifelse(a, x)", r"ifelse\(\) missing.*no"),
        ("ifelse(a, 'yes', 0)", "cannot be used as a number"),
        ("as.numeric(f)", "must hold numbers"),
        ("is.na(x)", "dropped first"),
        ("seq(1, 36)", "cannot be used as a number"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(qm.QuadmixError, match=message):
        build(f"y ~ {call}", DATA)


@pytest.mark.parametrize("right", ["cut(age, 4)", "(1|cut(age, 4))", "cut(age, c(0, 50, 95), labels=FALSE)"])
def test_a_new_value_outside_the_breaks_is_refused(right):
    with pytest.raises(qm.DataError, match="value 99 lies in none"):
        build(f"y ~ {right}", DATA).encoder.encode({"age": [40, 99]})


def test_new_combinations_of_an_interaction():
    data = {"y": [1, 2, 3], "u": ["a.b", "a.b", "a"], "v": ["c", "d", "d"]}
    encoder = build("y ~ (1|interaction(u, v))", data).encoder
    encoded = encoder.encode({"u": ["a", "a"], "v": ["c", "d"]})
    assert (encoded.rows.groups[0].codes.tolist(), encoded.new_levels[0].tolist()) == ([3, 1], ["a.c"])
    with pytest.raises(qm.DataError, match=r"both be called 'a\.b\.c'"):
        encoder.encode({"u": ["a"], "v": ["b.c"]})
    with pytest.raises(qm.DataError, match=r"'a\.D' against 'a\.d'"):
        encoder.encode({"u": ["a"], "v": ["D"]})


def test_a_random_walk_follows_the_intervals():
    breaks, walk = [0, 5, 30, 45, 60, 100], qm.RandomWalk()
    fit = qm.fit(f"y ~ (1|cut(age, {breaks}))", DATA, structure={f"1|cut(age, {breaks})": walk})
    same = qm.fit("y ~ (1|bin)", DATA.assign(bin=pd.cut(DATA["age"], breaks)), structure={"1|bin": walk})
    np.testing.assert_allclose(fit.mean, same.mean, atol=1e-9)


def test_columns_and_functions_of_the_users_come_before_rs():
    data = DATA.assign(Inf=DATA["p"], pi=DATA["x"], T=2.0)
    found = qm.design_matrices(
        "y ~ 0 + pmin(x, Inf) + I(pi * T) + cut(x)", data, context={"cut": np.sign}
    ).fixed
    expected = [np.minimum(DATA["x"], DATA["p"]), 2 * DATA["x"], np.sign(DATA["x"])]
    np.testing.assert_array_equal(found.T, expected)
    with pytest.raises(qm.FormulaError, match="no column 'pi'"):
        build("y ~ pi", DATA)
