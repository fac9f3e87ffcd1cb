"""The sparse Cholesky factor against dense algebra."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import quadmix as qm
from quadmix.linalg import ordering
from quadmix.linalg.factor import Factor
from quadmix.linalg.fronts import Fronts
from quadmix.linalg.stacks import invert_upper, solve_upper


def factorised(matrices):
    pattern = sparse.csr_array(np.abs(matrices).sum(axis=0) > 0)
    fronts, lower = Fronts(pattern, np.zeros(pattern.shape[0], bool), 2), sparse.tril(pattern, format="coo")
    store = np.zeros((fronts.entries + 1, len(matrices)))
    store[fronts.places(lower.row, lower.col)] = matrices[:, lower.row, lower.col].T
    return Factor.of(fronts, store), lower


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.integers(1, 260), st.sampled_from([0.5, 1.5, 4, 30]), st.sampled_from([1, 3, 20]), st.integers(0, 99)
)
def test_determinant_solves_and_selected_inverse(size, links, nodes, seed):
    rng = np.random.default_rng(seed)
    mask = np.triu(rng.random((size, size)) < links / size, 1)
    matrices = mask * rng.standard_normal((nodes, size, size))
    matrices += matrices.swapaxes(1, 2)
    matrices += (np.abs(matrices).sum(axis=2) + 0.1)[:, :, None] * np.eye(size)
    (factor, lower), right = factorised(matrices), rng.standard_normal((size, 2, nodes))
    inverse = np.linalg.inv(matrices)
    np.testing.assert_allclose(factor.log_determinant, np.linalg.slogdet(matrices)[1], atol=1e-9)
    solved = factor.backward(factor.forward(right))
    np.testing.assert_allclose(solved, np.einsum("nij,jkn->ikn", inverse, right), atol=1e-10)
    selected = factor.selected_inverse()[factor.fronts.places(lower.row, lower.col)]
    np.testing.assert_allclose(selected, inverse[:, lower.row, lower.col].T, atol=1e-10)


def test_a_singular_matrix_explains_no_more_than_there_is():
    """Crossed factors without a prior are singular, and yᵀ Z (Zᵀ Z)⁻ Zᵀ y is still their least squares."""
    rng = np.random.default_rng(0)
    Z = np.hstack([np.eye(levels)[rng.integers(levels, size=400)] for levels in (4, 5, 6, 7, 40)])
    y = rng.standard_normal(400)
    factor = factorised((Z.T @ Z)[None])[0]
    explained = (factor.forward((Z.T @ y)[:, None, None]) ** 2).sum()
    assert explained == pytest.approx(y @ Z @ np.linalg.lstsq(Z, y, rcond=1e-10)[0], rel=1e-9)
    assert factor.loss[0] > 1e12


def test_a_tree_has_a_factor_of_linear_size():
    child = np.arange(1, 20_000)
    tree = sparse.csr_array((np.ones(len(child)), (child, (child - 1) // 3)), shape=(20_000, 20_000))
    assert Fronts(tree + tree.T, np.zeros(20_000, bool), 1).entries < 8 * 20_000


def test_too_much_fill_is_refused_with_the_limit(monkeypatch):
    monkeypatch.setattr(ordering, "MOST_FILL", 50_000)
    rng = np.random.default_rng(0)
    data = {name: rng.integers(500, size=8_000) for name in "ab"} | {"y": rng.standard_normal(8_000)}
    with pytest.raises(qm.QuadmixError, match=r"limit is 50,000.*Merge levels"):
        qm.fit("y ~ (1|a) + (1|b)", data)


@pytest.mark.parametrize("shape", [(1, 1), (3, 9), (80, 9), (2, 30), (2, 110)])
@pytest.mark.parametrize("order", ["C", "F"])
def test_triangular_stacks(shape, order):
    rng, (count, size) = np.random.default_rng(0), shape
    upper = np.triu(rng.random((count, size, size))) + size * np.eye(size)
    upper = upper if order == "C" else upper.swapaxes(1, 2).copy().swapaxes(1, 2)
    inverse, right = np.linalg.inv(upper), rng.random((count, size, 2))
    np.testing.assert_allclose(invert_upper(upper), inverse, atol=1e-14)
    np.testing.assert_allclose(solve_upper(upper, right), inverse @ right, atol=1e-14)
    np.testing.assert_allclose(solve_upper(upper, right, True), inverse.swapaxes(1, 2) @ right, atol=1e-14)
