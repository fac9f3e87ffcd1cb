"""The engine of raking and calibration, against totals that are summed here in the plain way."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special

from quadmix.population.shifts import (
    BY_LINK,
    Cause,
    Margin,
    MultinomialLogit,
    Unmet,
    find_shifts,
    shifted,
    totals_and_slopes,
)

OUTCOMES = {**BY_LINK, "softmax": MultinomialLogit()}
MEANS = {
    "identity": lambda eta: eta,
    "log": np.exp,
    "logit": special.expit,
    "probit": special.ndtr,
    "softmax": lambda eta: special.softmax(eta, axis=1),
}
LOGIT = BY_LINK["logit"]


def summed(name, eta, counts, codes, size):
    counts = counts.reshape(len(eta), *[1] * (eta.ndim - 2), -1)
    sums = np.zeros((size + 1, *eta.shape[1:]))
    np.add.at(sums, codes, counts * MEANS[name](eta))
    return sums[:-1]


def problem(name, sizes, seed, cells=120, draws=5, spread=1.0, uncertain=False):
    """Targets that some shifts are known to meet, and the predictors after those shifts."""
    rng = np.random.default_rng(seed)
    inner = (3,) if name == "softmax" else ()
    eta = spread * (rng.normal(size=(cells, *inner, 1)) + 0.3 * rng.normal(size=(cells, *inner, draws)))
    if name == "softmax":
        eta[rng.random(cells) < 0.3, 2] = -np.inf
    counts = rng.lognormal(3, 1, (cells, draws) if uncertain else cells)
    counts[rng.random(cells) < 0.1] = 0
    codes = [rng.integers(-(seed % 2), size, cells) for size in sizes]
    moved = eta
    for own, size in zip(codes, sizes, strict=True):
        moved = (
            moved
            + np.append(spread * rng.normal(size=(size, *inner, draws)), 0 * eta[:1, ...].clip(0), 0)[own]
        )
    margins = [Margin(own, summed(name, moved, counts, own, n)) for own, n in zip(codes, sizes, strict=True)]
    return eta, counts, margins, moved


def check(name, eta, counts, margins):
    shifts = find_shifts(OUTCOMES[name], eta, counts, margins)
    after = shifted(eta, [margin.codes for margin in margins], shifts)
    for margin, own in zip(margins, shifts, strict=True):
        found = summed(name, after, counts, margin.codes, len(margin.targets))
        wanted = np.broadcast_to(margin.targets.T, found.T.shape).T
        found = np.where(np.isnan(wanted), np.nan, found + margin.penalty * np.nan_to_num(own))
        atol = 1e-10 * counts.sum() if name == "identity" else 0
        np.testing.assert_allclose(found, wanted, rtol=2e-10 if margin.penalty else 1e-10, atol=atol)
    return shifts, after


def fault(name, eta, counts, margins):
    with pytest.raises(Unmet) as caught:
        find_shifts(OUTCOMES[name], np.asarray(eta, float), np.asarray(counts, float), margins)
    return caught.value


def test_a_known_shift():
    eta = special.logit([[0.2], [0.5], [0.8]])
    (shifts,) = find_shifts(
        LOGIT, eta, np.array([100, 200, 100]), [Margin(np.zeros(3, int), np.array([240]))]
    )
    assert shifts.item() == pytest.approx(0.4935224793, abs=1e-10)


@settings(max_examples=24, deadline=None, derandomize=True, database=None)
@given(
    name=st.sampled_from(list(MEANS)),
    sizes=st.sampled_from([(1,), (9,), (60,), (9, 3), (12, 1), (8, 4, 2)]),
    seed=st.integers(0, 1000),
    draws=st.sampled_from([1, 5]),
    uncertain=st.booleans(),
)
def test_the_shifts_that_made_the_targets_are_found(name, sizes, seed, draws, uncertain):
    eta, counts, margins, moved = problem(name, sizes, seed, draws=draws, uncertain=uncertain)
    after = check(name, eta, counts, margins)[1]
    used = counts.reshape(len(eta), -1)[:, 0] > 0
    np.testing.assert_allclose(MEANS[name](after)[used], MEANS[name](moved)[used], rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("name", ["logit", "probit", "softmax", "log"])
def test_areas_larger_than_a_tile_in_single_precision(name):
    eta, counts, (margin,), _ = problem(name, (2,), 0, cells=1300, draws=80)
    eta = eta.astype(np.float32)
    check(name, eta, counts, [Margin(margin.codes, margin.targets[..., 0])])


@pytest.mark.parametrize("name", ["logit", "probit", "log"])
@pytest.mark.parametrize("share", [1e-14, 0.3, 1 - 1e-9])
@pytest.mark.parametrize("eta", [[-700, -705], [-25, 25], [800, 790]])
def test_the_search_has_no_bounds(name, share, eta):
    check(
        name,
        np.array(eta, float)[:, None] + [0, 1],
        np.ones(2),
        [Margin(np.zeros(2, int), np.array([2 * share]))],
    )


@pytest.mark.parametrize("name", list(MEANS))
@pytest.mark.parametrize("sizes", [(6,), (6, 3)])
def test_soft_targets_may_disagree(name, sizes):
    eta, counts, margins, _ = problem(name, sizes, 2, draws=2)
    check(name, eta, counts, [Margin(m.codes, m.targets * (1.1 + i), 30.0) for i, m in enumerate(margins)])


@pytest.mark.parametrize("name", ["logit", "probit"])
def test_a_firm_soft_target_beyond_reach_saturates_its_area(name):
    (shifts,), _ = check(
        name, np.zeros((2, 1)), np.ones(2), [Margin(np.zeros(2, int), np.array([3.0]), 1e-4)]
    )
    assert shifts.item() == pytest.approx(1e4)


def test_a_soft_linear_target_has_its_closed_form():
    eta, counts, (margin,), _ = problem("identity", (4,), 2)
    before, people = totals_and_slopes(BY_LINK["identity"], eta, counts, margin.codes, 4)
    np.testing.assert_allclose(people[:, 0], np.bincount(margin.codes, counts))
    penalty = np.array([0, 10, 1e4, np.inf])
    (shifts,) = find_shifts(BY_LINK["identity"], eta, counts, [Margin(margin.codes, margin.targets, penalty)])
    np.testing.assert_allclose(shifts, (margin.targets - before) / (people + penalty[:, None]), rtol=1e-9)


@pytest.mark.parametrize("name", ["logit", "probit"])
def test_slopes_are_derivatives(name):
    eta, counts, (margin,), _ = problem(name, (4,), 3)
    totals, slopes = totals_and_slopes(OUTCOMES[name], eta, counts, margin.codes, 4)
    below, at, above = (summed(name, eta + step, counts, margin.codes, 4) for step in (-1e-5, 0, 1e-5))
    np.testing.assert_allclose(totals, at, rtol=1e-13)
    np.testing.assert_allclose(slopes, (above - below) / 2e-5, rtol=1e-8)


@pytest.mark.parametrize("name", ["logit", "probit", "softmax", "log"])
@pytest.mark.parametrize("step", [3e-6, -0.02, 0.05])
def test_an_expansion_is_within_its_bound(name, step):
    outcome, eta = OUTCOMES[name], np.linspace(-9, 9, 181)[:, None, None] * np.ones(1)
    eta = eta * [[1], [0], [-0.5]] if name == "softmax" else eta
    steps = step * np.ones_like(eta) * np.array([[1], [0], [1]])[: eta.shape[1]]
    sums = np.array([term.copy() for term in outcome.terms(eta.swapaxes(0, 1).copy())])
    local = outcome.near(sums, np.ones((181, 1)), steps)
    assert (np.abs(local.totals / MEANS[name](eta + steps) - 1).max(axis=1) <= local.error + 2e-14).all()


def test_one_category_with_a_target_is_a_yes_or_no_problem():
    eta, counts, (margin,), _ = problem("softmax", (1,), 4, draws=1)
    (shifts,), _ = check("softmax", eta, counts, [Margin(margin.codes, np.array([[900, np.nan, np.nan]]))])
    odds = eta[:, 0, 0] - special.logsumexp(eta[:, 1:, 0], axis=1)
    wanted = optimize.brentq(lambda d: counts @ special.expit(odds + d) - 900, -9, 9)
    np.testing.assert_allclose(shifts.ravel(), [wanted, 0, 0], atol=1e-9)


@pytest.mark.parametrize("name", ["logit", "probit", "softmax"])
@pytest.mark.parametrize("margins", [1, 2])
def test_targets_of_nobody_and_everybody(name, margins):
    eta, counts, (areas, groups), moved = problem(name, (5, 3), 6)
    first = np.s_[:, 0] if name == "softmax" else np.s_[:]
    moved[first][areas.codes == 0], moved[first][areas.codes == 1, 1:] = -1e4, 1e4
    both = [Margin(m.codes, summed(name, moved, counts, m.codes, len(m.targets))) for m in (areas, groups)]
    shifts = check(name, eta, counts, both[:margins])[0][0]
    assert (shifts[first][0] == -np.inf).all() and np.isfinite(shifts[1, ..., 0]).all()
    assert (shifts[1, 1:, 1:] == -np.inf).all() if name == "softmax" else (shifts[1, 1:] == np.inf).all()


ROWS, COLUMNS = np.array([0, 0, 1, 1]), np.array([0, 1, 0, 1])


def two_way(rows, columns):
    return [Margin(ROWS, np.array(rows, float)), Margin(COLUMNS, np.array(columns, float))]


def test_a_rare_category_is_met_to_its_own_precision():
    eta, counts, (margin,), _ = problem("softmax", (1,), 4)
    targets = counts.sum() * np.array([[1 - 3e-10 + 1e-14, 1e-10, 2e-10]])
    check("softmax", eta, counts, [Margin(margin.codes, targets)])


def test_a_solution_on_the_boundary_is_reached():
    after = check("log", np.zeros((4, 1)), np.array([1.0, 1, 1, 0]), two_way([5, 3], [3, 5]))[1]
    np.testing.assert_allclose(np.exp(after[:3, 0]), [0, 5, 3], atol=1e-8)


@pytest.mark.parametrize(
    ("name", "counts", "rows", "columns", "cause"),
    [
        ("log", [1, 1, 0, 0], [5, 3], [4, 4], Cause.EMPTY),
        ("logit", [9, 9, 1, 1], [5, 3], [4, 4], Cause.OUT_OF_RANGE),
        ("log", [1, 1, 1, 1], [9, -1], [4, 4], Cause.OUT_OF_RANGE),
        ("identity", [1, 1, 1, 1], [5, 3], [4, 5], Cause.CONTRADICTORY),
        ("logit", [9, 9, 9, 9], [5, 3], [4, 4.000001], Cause.CONTRADICTORY),
        ("log", [1, 0, 0, 1], [5, 3], [4, 4], Cause.CONTRADICTORY),
        ("probit", [2, 2, 2, 2], [0, 4], [4, 0], Cause.CONTRADICTORY),
        ("log", [1, 1, 1, 0], [3, 5], [4, 4], Cause.UNREACHABLE),
        ("logit", [5, 5, 5, 5], [9, 1], [9, 1], Cause.UNREACHABLE),
    ],
)
def test_faults_are_named(name, counts, rows, columns, cause):
    assert fault(name, np.zeros((4, 3)), counts, two_way(rows, columns)).cause is cause


def test_a_fault_is_located():
    targets = np.tile([[np.nan], [1.0]], (2, 1, 4))
    targets[1, 1, 2] = 2.5
    found = fault("softmax", np.zeros((4, 2, 4)), np.ones(4), [Margin(ROWS, targets)])
    assert (found.cause, found.margin, found.draw) == (Cause.OUT_OF_RANGE, 0, 2)
    assert (found.areas.tolist(), found.categories.tolist()) == ([1], [1])


@pytest.mark.parametrize(
    ("targets", "cause"),
    [
        ([1, 1, 1, 0.5], Cause.CONTRADICTORY),
        ([0.5, 0.5, 2.5, 0.5], Cause.OUT_OF_RANGE),
        ([0.5, 0.5, 1.5, 1.5], Cause.UNREACHABLE),
    ],
)
def test_faults_among_categories(targets, cause):
    eta = np.zeros((4, 4, 2))
    eta[:2, 2:] = -np.inf
    assert fault("softmax", eta, np.ones(4), [Margin(np.zeros(4, int), np.array([targets]))]).cause is cause


def test_a_missing_predictor_is_never_convergence():
    eta = np.zeros((4, 30))
    eta[0, 25] = np.nan
    found = fault("logit", eta, np.ones(4), [Margin(ROWS, np.array([1.5, 1.0]))])
    assert (found.cause, found.draw) == (Cause.STALLED, 25)
