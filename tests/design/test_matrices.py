"""The design as matrices, shown and given."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from quadmix.design.inspection import design_matrices
from quadmix.design.matrices import from_matrices
from quadmix.design.rows import Indexed
from quadmix.errors import DataError, DataWarning

Y = np.arange(4.0)
X = np.arange(8.0).reshape(4, 2)


def test_design_matrices(frame):
    design = design_matrices("y ~ x + offset(z) + (x|g)", frame)
    indicators = pd.get_dummies(frame["g"], dtype=float)
    np.testing.assert_array_equal(design.y, frame["y"] - frame["z"])
    assert list(design.groups) == ["1|g", "x|g"]
    np.testing.assert_array_equal(design.groups["1|g"].toarray(), indicators)
    np.testing.assert_array_equal(design.groups["x|g"].toarray(), indicators.mul(frame["x"], axis=0))
    assert design.levels["g"][design.codes["g"]].tolist() == frame["g"].tolist()
    built = from_matrices(design.y, design.groups, fixed=design.fixed)
    assert built.encoder.fixed_names == ("Intercept", "x")
    intercept, slope = built.rows.groups
    assert intercept.values is None
    np.testing.assert_array_equal([intercept.codes, slope.codes], [design.codes["g"]] * 2)
    np.testing.assert_array_equal(slope.values, frame[["x"]])


def test_names_and_storage():
    named = pd.DataFrame(X, columns=["sigma", "u"])
    built = from_matrices(Y, {"a": X, "b": named, "c": sparse.coo_matrix(X), "d": Y}, fixed=named)
    assert built.encoder.fixed_names == ("`sigma`", "u")
    assert [term.levels.tolist() for term in built.encoder.terms] == [[0, 1], ["sigma", "u"], [0, 1], [0]]
    assert built.rows.groups[0] is X
    assert built.rows.groups[2].format == "csr"
    assert from_matrices(Y[:, None], {}, fixed=X).encoder.fixed_names == ("fixed[0]", "fixed[1]")


def test_sparse_rows_with_repeated_or_no_entries():
    matrix = sparse.csr_array(([1.0, 2, 5, 0], [1, 1, 2, 0], [0, 2, 2, 4, 4]), shape=(4, 3))
    (group,) = from_matrices(Y, {"a": matrix}).rows.groups
    assert isinstance(group, Indexed)
    np.testing.assert_array_equal(np.eye(3)[group.codes] * group.values, matrix.toarray())
    assert matrix.nnz == 4


def test_rows_of_zero_weight_are_dropped():
    built = from_matrices(pd.Series(Y, index=list("abcd")), {"a": X}, weights=[1, 0, 2, 3])
    assert (built.index.tolist(), built.report.zero_weight) == (list("acd"), 1)
    np.testing.assert_array_equal(built.rows.groups[0], X[[0, 2, 3]])


@pytest.mark.parametrize(
    ("y", "groups", "options", "message"),
    [
        (Y, {"a": X[:3]}, {}, "'y' has 4, 'a' has 3"),
        (Y, {"a": np.where(X == 5, np.nan, X)}, {}, "'a' has missing.*row 2"),
        (Y, {"a": sparse.csr_array(np.where(X == 5, np.inf, X))}, {}, "'a' has infinite"),
        (Y, {"a": np.ma.masked_equal(X, 5)}, {}, "masked"),
        ([1, None, 2, 3], {"a": X}, {}, "'y' has missing"),
        (X, {"a": X}, {}, "one column"),
        ([[1], [2, 3]], {"a": X}, {}, "'y'"),
        ([], {"a": X[:0]}, {}, "no rows"),
        (Y, {"a": X[:, :0]}, {}, "no columns"),
        (Y, {"a": X[:, :, None]}, {}, "matrix of real numbers"),
        (Y, {"a": X * 1j}, {}, "real numbers"),
        (Y, {"a": None}, {}, "real numbers"),
        (Y, {"a": pd.DataFrame({"t": list("wxyz")})}, {}, r"a\[t\].*text"),
        (Y, {"a": pd.DataFrame(X, columns=["u", "u"])}, {}, "repeats"),
        (Y, {"fixed": X}, {}, "cannot be called"),
        (Y, X, {}, "dict"),
        (Y, {}, {}, "no coefficient"),
        (Y, {"a": X}, {"weights": -Y}, "negative"),
        (Y, {"a": X}, {"weights": "w"}, "must be values"),
        (Y, {"a": X}, {"se": Y}, "positive"),
        (Y, {"a": X}, {"se": Y + 1, "weights": Y}, "not both"),
    ],
)
def test_bad_matrices_are_named(y, groups, options, message):
    with pytest.raises(DataError, match=message):
        from_matrices(y, groups, **options)


def test_new_matrices():
    named = pd.DataFrame(X, columns=["u", "v"])
    encoder = from_matrices(Y, {"a": named, "b": X}, fixed=Y).encoder
    new = {"a": named[["v", "u"]], "fixed": [1, np.nan, 3, 4]}
    encoded = encoder.encode(new, factors=["a"], missing="skip")
    assert encoded.kept.tolist() == [0, 2, 3]
    np.testing.assert_array_equal(encoded.rows.groups[0], X[[0, 2, 3]])
    assert encoded.rows.groups[1] is None
    whole = {"a": X, "b": X, "fixed": Y}
    for data, message in [
        (new, "lack the matrix 'b'"),
        (whole | {"b": Y}, "had 2 columns"),
        (whole | {"a": named.rename(columns={"u": "w"})}, "'w', 'v'"),
        (whole | {"c": X}, "no matrix 'c'"),
        (X, "dict of matrices"),
    ]:
        with pytest.raises(DataError, match=message):
            encoder.encode(data)


def test_a_frame_in_another_order_is_pointed_out(frame):
    with pytest.warns(DataWarning, match="'fixed'.*another order"):
        from_matrices(frame["y"], {"a": frame[["z"]]}, fixed=frame[["x"]].sort_values("x"))
