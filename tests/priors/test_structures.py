import dataclasses
import datetime

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, sparse, stats

from quadmix.errors import DataWarning, PriorError
from quadmix.priors.structures.kinds import ICAR, Covariance, Penalty, RandomWalk, structure_levels
from quadmix.priors.structures.on_levels import structured_prior

ABC = list("abc")
PATH = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])


def covariance(structure, levels):
    prior = structured_prior(structure, levels if isinstance(levels, pd.Index) else pd.Index(levels))
    basis = prior if isinstance(prior, np.ndarray) else prior.root()
    assert np.linalg.matrix_rank(basis) == basis.shape[1]
    return basis @ basis.T


def scaled(matrix):
    return matrix / stats.gmean(np.diag(matrix))


def intrinsic(penalty):
    return scaled(np.linalg.pinv(penalty) @ np.linalg.pinv(penalty).T)


def differences(size, order=1):
    return np.diff(np.eye(size), order, axis=0)


def close(got, expected):
    np.testing.assert_allclose(got, expected, atol=1e-10)


def test_first_order_walk_is_brownian_motion_on_the_levels_values():
    years = np.array([2000, 2001, 2004, 2010, 2011])
    expected = intrinsic(differences(5) / np.sqrt(np.diff(years))[:, None])
    close(covariance(RandomWalk(), years), expected)
    close(covariance(RandomWalk(levels=years[::-1]), years), expected)


@pytest.mark.parametrize("x", [np.arange(7.0), np.array([0, 1, 3, 4, 9, 9.5, 12])])
def test_second_order_walk_keeps_its_trend(x):
    gaps = np.diff(x)
    bends = np.diff(differences(7) / gaps[:, None], axis=0) / np.sqrt((gaps[1:] + gaps[:-1]) / 2)[:, None]
    trend = stats.zscore(x)
    close(covariance(RandomWalk(2), x), scaled(intrinsic(bends) + np.outer(trend, trend)))


@pytest.mark.parametrize(
    "labels",
    [
        ["under 5", "5-9", "10-14", "15 to 64", "65+"],
        ["<$5k", "$5k-$20k", "$20,000-$99,999", "$100,000 or more"],
        ["(-5, 0]", "(0, 5]", "(5, 10]", "(10, inf]"],
        ["8", "9", "10", "11"],
        ["-2", "-1", "0", "1"],
        ["wave 8", "wave 9", "wave 10", "wave 11"],
        ["2019Q3", "2019Q4", "2020Q1", "2020Q2"],
        ["2019-11", "2019-12", "2020-1", "2020-2"],
        ["2020-02-28", "2020-02-29", "2020-03-01", "2020-03-02"],
        [datetime.date(2020, 1, day) for day in (1, 8, 15, 22)],
        list(pd.period_range("2020-11", periods=4, freq="M")),
        list(pd.interval_range(0, 20, 4)),
        list("ABCD"),
    ],
)
def test_labels_are_put_in_their_natural_order(labels):
    shuffled = sorted(labels)
    order = [labels.index(label) for label in shuffled]
    close(covariance(RandomWalk(), shuffled), intrinsic(differences(len(labels)))[np.ix_(order, order)])


@pytest.mark.parametrize(
    "labels",
    [
        ["high", "low", "medium"],
        ["L", "M", "S"],
        ["a:9", "a:10", "b:9"],
        ["01/2021", "11/2020", "12/2020"],
        ["1 month", "2 weeks", "3 days"],
        ["18-29", "30-44", "refused"],
        ["0-10", "20-30", "5-25"],
    ],
)
def test_the_alphabet_is_not_taken_for_an_order(labels):
    with pytest.raises(PriorError, match="levels="):
        covariance(RandomWalk(), labels)


@pytest.mark.parametrize("levels", [["10-14", "15-19", "5-9"], [20, 40, 30]])
def test_a_listed_order_against_the_natural_one_is_pointed_out(levels):
    with pytest.warns(DataWarning, match="not their natural order"):
        close(covariance(RandomWalk(levels=levels), levels), intrinsic(differences(3)))


@pytest.mark.filterwarnings("error")
def test_a_stated_order_is_trusted():
    words, expected = ["low", "medium", "high"], intrinsic(differences(3))
    close(covariance(RandomWalk(levels=words), words), expected)
    close(covariance(RandomWalk(), words), expected)
    close(covariance(RandomWalk(levels=[11, 12, 1]), [11, 12, 1]), expected)


@pytest.mark.parametrize(
    "neighbours",
    [
        {"c": ["b"], "b": {"a", "c"}, "a": ("b", "b", "a")},
        pd.Series({"c": ["b"], "b": ["a", "c"], "a": ["b"]}),
        [("b", "c"), ("a", "b")],
        {("b", "c"), ("a", "b"), ("b", "a")},
        zip("ab", "bc", strict=True),
        pd.DataFrame({"from": ["b", "a"], "to": ["c", "b"]}),
        PATH,
        PATH.tolist(),
        sparse.csr_matrix(PATH.astype(bool)),
        pd.DataFrame(PATH, ABC, ABC).loc[list("bca"), list("cab")],
        pd.DataFrame(PATH, columns=ABC),
    ],
)
def test_every_form_of_a_map(neighbours):
    close(covariance(ICAR(neighbours), ABC), intrinsic(differences(3)))


def offshore(size):
    """A row of areas: their level, and steps that are scaled alone but have a variance of at most 1."""
    if size == 1:
        return 1
    alone, steps = intrinsic(differences(size)), differences(size)
    return 1 + alone / max(np.diag(steps @ alone @ steps.T).mean(), 1)


def test_each_piece_but_the_largest_has_a_level_as_an_island_has():
    neighbours = {0: [1], 1: [0, 2], 2: [1], 3: [], 4: [5], 5: [4]}
    expected = linalg.block_diag(intrinsic(differences(3)), 1, np.array([[5, 3], [3, 5]]) / 4)
    close(covariance(ICAR(neighbours), range(6)), expected)
    order = [4, 0, 3, 2, 5, 1]
    penalty = linalg.block_diag(differences(3), 0, 7 * differences(2))[:, order]
    close(covariance(Penalty(penalty), range(6)), expected[np.ix_(order, order)])


@pytest.mark.parametrize("sizes", [(12, 9, 3, 1, 2), (4, 4, 1), (3, 3, 3), (6,), (2, 1, 1)])
def test_any_root_of_the_laplacian_in_any_order_is_the_map(sizes):
    order = np.random.default_rng(0).permutation(sum(sizes))
    single = sizes.count(max(sizes)) == 1
    blocks = [intrinsic(differences(k)) if single and k == max(sizes) else offshore(k) for k in sizes]
    expected = linalg.block_diag(*blocks)[np.ix_(order, order)]
    edges = linalg.block_diag(*(differences(k) if k > 1 else 0 for k in sizes))[:, order]
    laplacian = edges.T @ edges
    values, vectors = np.linalg.eigh(laplacian)
    root = np.sqrt(np.abs(values))[:, None] * vectors.T
    neighbours = np.diag(np.diag(laplacian)) - laplacian
    for structure in (ICAR(neighbours), Penalty(edges), Penalty(root), Penalty(vectors @ root)):
        close(covariance(structure, range(len(order))), expected)


def test_a_smaller_piece_keeps_all_that_its_penalty_leaves_free():
    trend = stats.zscore(np.arange(6))
    smaller = intrinsic(differences(6, 2)) + 1 + np.outer(trend, trend)
    found = covariance(Penalty(linalg.block_diag(differences(6, 2), differences(8, 2))), range(14))
    close(found, linalg.block_diag(smaller, intrinsic(differences(8, 2))))


def test_weighted_map():
    weights = np.triu(np.random.default_rng(0).random((6, 6)), 1)
    weights += weights.T
    laplacian = np.diag(weights.sum(axis=1)) - weights
    close(covariance(ICAR(weights), range(6)), scaled(np.linalg.pinv(laplacian, 1e-10)))


@pytest.mark.parametrize("penalty", [differences(9, 2), np.diag([1.0, 2, 5]), np.tril(np.ones((6, 4)))])
def test_penalty(penalty):
    close(covariance(Penalty(sparse.csr_array(penalty)), range(penalty.shape[1])), intrinsic(penalty))


@pytest.mark.parametrize("rank", [2, 5])
def test_covariance_keeps_its_shape(rank):
    root = np.random.default_rng(1).normal(size=(5, rank)) * np.array([[1], [10], [0.1], [1], [3]])
    close(covariance(Covariance(root @ root.T), range(5)), scaled(root @ root.T))
    rounded = Covariance((root @ root.T).astype(np.float32))
    np.testing.assert_allclose(covariance(rounded, range(5)), scaled(root @ root.T), atol=1e-3)


def test_labels_align_the_matrix():
    structure = Covariance(pd.DataFrame(np.diag([1, 2, 4]), [7, 8, 9], ["7", "8", "9"]))
    assert structure_levels(dataclasses.replace(structure)).tolist() == [7, 8, 9]
    assert structure_levels(Covariance(np.eye(3))) is None
    close(covariance(structure, [9, 7, 8]), np.diag([2, 0.5, 1]))
    close(covariance(structure, ["9", "7", "8"]), np.diag([2, 0.5, 1]))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Covariance([[1, 0.5], [0.2, 1]]), "symmetric"),
        (lambda: Covariance([[1, 2], [2, 1]]), "eigenvalue -1"),
        (lambda: Covariance(PATH), "use ICAR"),
        (lambda: Covariance([[1, np.nan], [np.nan, 1]]), "nan in row 0, column 1"),
        (lambda: Covariance(np.ones((2, 3))), r"\(2, 3\)"),
        (lambda: Covariance([1, 2]), "shape"),
        (lambda: Covariance([[1, 2], [1]]), "differ in length"),
        (lambda: Covariance([["a", "b"], ["c", "d"]]), "real numbers"),
        (lambda: Covariance(pd.DataFrame(np.eye(3), ABC, list("abd"))), "same labels"),
        (lambda: Covariance(sparse.eye(10**6)), "limit"),
        (lambda: Penalty(np.zeros((2, 3))), "all zeros"),
        (lambda: ICAR({"a": ["b"], "b": []}), "'b' does not have 'a'"),
        (lambda: ICAR({"a": ["b"]}), "no list of its own"),
        (lambda: ICAR({"a": "b", "b": "a"}), "Give a list"),
        (lambda: ICAR({"a": [], "b": []}), "no area has a neighbour"),
        (lambda: ICAR([]), "no area has a neighbour"),
        (lambda: ICAR([("a", "b"), ("c",)]), "among its pairs"),
        (lambda: ICAR([("a", None)]), "missing"),
        (lambda: ICAR(-PATH), "adjacency"),
        (lambda: ICAR(np.triu(PATH)), "symmetric"),
        (lambda: ICAR([(i, i + 1) for i in range(100_000)]), "100,001 levels"),
        (lambda: RandomWalk(3), "1 or 2"),
        (lambda: RandomWalk(levels="abc"), "Give a list"),
        (lambda: RandomWalk(levels=[1, 2, 2]), "more than once"),
        (lambda: RandomWalk(levels=range(10**9)), "limit"),
        (lambda: covariance(RandomWalk(), range(100_001)), "limit"),
        (lambda: covariance(RandomWalk(2), [1, 2]), "at least 3"),
        (lambda: covariance(Covariance(np.eye(2)), ABC), "3 levels"),
        (lambda: covariance(ICAR({"a": ["b"], "b": ["a"]}), ABC), "lacks the levels 'c'"),
        (lambda: covariance(ICAR([("a", "b"), ("b", "C")]), ABC), "lacks the levels 'c'"),
        (lambda: structure_levels(np.eye(2)), "Use RandomWalk"),
    ],
)
def test_mistakes(make, message):
    with pytest.raises(PriorError, match=message):
        make()
