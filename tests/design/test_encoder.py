"""The replay of a fit's coding on new data."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest

from quadmix.design.build import build
from quadmix.errors import DataError, FormulaError, QuadmixError


def test_any_rows_get_the_codes_they_have_in_the_full_frame(frame):
    built = build("y ~ f + scale(x) + (scale(x) + h|g) + (1|g:k)", frame)
    encoder = pickle.loads(pickle.dumps(built.encoder))
    other_order = frame.assign(f=pd.Categorical(frame["f"], ["mid", "x", "hi", "lo"]), k=frame["k"] * 1.0)
    for rows in ([4], [9, 2, 77]):
        encoded, expected = encoder.encode(other_order.iloc[rows]), built.rows.take(np.array(rows))
        np.testing.assert_array_equal(encoded.rows.fixed.transposed(), expected.fixed.transposed())
        for found, group in zip(encoded.rows.groups, expected.groups, strict=True):
            np.testing.assert_array_equal(found.codes, group.codes)
            np.testing.assert_array_equal(found.values, group.values)
        assert (encoded.kept, encoded.rows.y, [len(new) for new in encoded.new_levels]) == (
            None,
            None,
            [0, 0],
        )


def test_new_labels_get_codes_past_the_levels(frame):
    frame = frame[(frame["g"] != "Ohio") | (frame["h"] == "u")]
    encoder = build("y ~ (1|g/h)", frame).encoder
    encoded = encoder.encode({"g": ["Guam", "Ohio", "Guam", "Alaska", "Idaho"], "h": list("uvuuu")})
    assert [group.codes.tolist() for group in encoded.rows.groups] == [[7, 3, 7, 6, 0], [12, 13, 12, 11, 0]]
    assert [new.tolist() for new in encoded.new_levels] == [
        ["Alaska", "Guam"],
        ["Alaska:u", "Guam:u", "Ohio:v"],
    ]
    assert encoder.encode({"g": "Guam", "h": "u"}).rows.groups[0].codes.tolist() == [6]


@pytest.mark.parametrize(
    ("right", "change", "message"),
    [
        ("f", {"f": "top"}, "'top'.*'hi', 'lo', 'mid'"),
        ("(f|g)", {"f": "top"}, "'top'"),
        ("C(k)", {"k": 9}, "9.*1, 2, 3, 4"),
        ("f", {"f": "LO"}, "'LO' against 'lo'"),
        ("(1|g)", {"g": "ohio "}, "'ohio ' against 'Ohio'"),
        ("(1|h:g)", {"g": "OHIO"}, "'OHIO' against 'Ohio'"),
        ("I(f == 'lo')", {"f": "Lo"}, "'Lo' against 'lo'"),
        ("(1|k)", {"k": "03"}, "numbers at the fit.*'03' against 3"),
        ("(1|code)", {"code": 3}, "text at the fit.*3 against '03'"),
        ("(1|code)", {"code": "3"}, "'3' against '03'"),
        ("(1|g)", {"g": ["OH", "IA", "UT", "ME"] * 30}, "No label of 'g' matches"),
        ("x", {"x": "1.5"}, "numbers at the fit"),
        ("f", {"f": 1}, "text at the fit"),
        ("b", {"b": 2}, "booleans at the fit"),
        ("x", {"x": np.nan}, "'x': 120"),
        ("x", {"x": np.inf}, "infinite"),
        ("log(z)", {"z": 0}, r"log\(z\)"),
        ("bs(x, df=4)", {"x": 99}, "99 lies outside"),
    ],
)
def test_new_data_that_do_not_fit_are_refused(right, change, message, frame):
    frame = frame.assign(code="0" + frame["k"].astype(str), b=frame["y"] > 0)
    encoder = build(f"y ~ {right}", frame).encoder
    with pytest.raises(DataError, match=message):
        encoder.encode(frame.assign(**change))


def test_true_is_the_same_as_one(frame):
    frame["b"] = frame["y"] > 0
    built = build("y ~ C(b) + (1|b:h)", frame)
    rows = built.encoder.encode(frame.astype({"b": int})).rows
    np.testing.assert_array_equal(rows.fixed.transposed(), built.rows.fixed.transposed())
    np.testing.assert_array_equal(rows.groups[0].codes, built.rows.groups[0].codes)


def test_skipped_rows_keep_their_positions(frame):
    encoder = build("y ~ log(z) + f + (z|g:h)", frame).encoder
    new = {"z": [1, None, np.e], "f": ["lo", "unknown", "hi"], "g": "Ohio", "h": "u"}
    encoded = encoder.encode(new, missing="skip")
    assert encoded.kept.tolist() == [0, 2]
    assert encoded.rows.fixed.transposed()[1].tolist() == [0, 1]
    nothing = encoder.encode(new | {"f": [None] * 3}, missing="skip")
    assert (len(nothing.rows), nothing.kept.tolist(), nothing.rows.groups[0].values.shape) == (0, [], (0, 2))


def test_only_the_chosen_factors_need_columns(frame):
    encoder = build("y ~ x + (z|g) + (1|h)", frame).encoder
    groups = encoder.encode({"x": [1], "h": ["v"]}, factors=["h"]).rows.groups
    assert (groups[0], groups[1].codes.tolist()) == (None, [1])
    with pytest.raises(QuadmixError, match="'g', 'h'"):
        encoder.encode(frame, factors=["state"])
    with pytest.raises(DataError, match="no column 'z'"):
        encoder.encode({"x": [1], "h": ["v"]})


def test_the_outcome_is_read_as_at_the_fit(frame):
    built = build("scale(y) ~ x + offset(z)", frame, se="z", frequencies="k")
    rows = built.encoder.encode(frame[:5], outcome=True).rows
    for name in ("y", "se", "frequencies", "offset"):
        np.testing.assert_array_equal(getattr(rows, name), getattr(built.rows, name)[:5])
    with pytest.raises(DataError, match="weights='column'"):
        build("y ~ x", frame, weights=frame["z"]).encoder.encode(frame, outcome=True)


def test_unseen_combinations_of_fixed_factors_are_marked(frame):
    lacking = (frame["f"] == "lo") & (frame["h"] == "v")
    unseen = build("y ~ f*h + e:h", frame[~lacking]).encoder.encode(frame).unseen
    assert list(unseen) == ["f:h"]
    np.testing.assert_array_equal(unseen["f:h"], lacking)
    assert build("y ~ f + h", frame[~lacking]).encoder.encode(frame).unseen == {}


@pytest.mark.parametrize("kind", [bool, int, "boolean"])
def test_a_boolean_counts_as_a_factor_in_a_combination(frame, kind):
    frame["b"] = frame["h"] == "v"
    lacking = (frame["f"] == "lo") & frame["b"]
    encoder = build("y ~ f*b", frame[~lacking]).encoder
    np.testing.assert_array_equal(encoder.encode(frame.astype({"b": kind})).unseen["f:b"], lacking)
    assert encoder.encode(frame[~lacking].astype({"b": kind})).unseen == {}


def test_the_users_functions(frame):
    def clobber(x, by):
        x *= by
        return x

    context = {
        "log": clobber,
        "both": lambda x: pd.DataFrame({"sin": np.sin(x), "cos": np.cos(x)}),
        "initial": lambda g: g.str[0],
    }
    before = frame.copy()
    built = build("y ~ 0 + log(x, by=2) + both(z) + (1|initial(g))", frame, context=context | {"unused": abs})
    assert built.encoder.fixed_names == ("log(x, by=2)", "both(z)[sin]", "both(z)[cos]")
    np.testing.assert_array_equal(
        built.rows.fixed.transposed(), [2 * frame.x, np.sin(frame.z), np.cos(frame.z)]
    )
    assert built.encoder.terms[0].levels.tolist() == list("IMOTU")
    assert built.encoder.context == context
    pd.testing.assert_frame_equal(frame, before)
    with pytest.raises(FormulaError, match=r"log\(\).*load\(path, context="):
        dataclasses.replace(built.encoder, context={}).encode(frame)


@pytest.mark.parametrize("right", ["mine(x)", "offset(mine(x))", "scale(mine(x))"])
@pytest.mark.parametrize("function", [lambda x: x - x.mean(), lambda x: x / x.std(), np.cumsum, np.mean])
def test_a_function_that_looks_at_other_rows_is_refused(right, function, frame):
    with pytest.raises(FormulaError, match=r"comes alone|for each row"):
        build(f"y ~ {right}", frame, context={"mine": function})


def test_data_do_not_come_from_the_context(frame):
    with pytest.raises(FormulaError, match="no column 'w'"):
        build("y ~ w", frame, context={"w": frame["x"]})


@pytest.mark.parametrize("text", ["print(x)", "(x).real", "np.copy(x)"])
def test_stored_expressions_are_checked_again(text, frame):
    encoder = dataclasses.replace(build("y ~ x", frame).encoder, offsets=(text,))
    with pytest.raises(FormulaError, match="not allowed"):
        encoder.encode(frame)
