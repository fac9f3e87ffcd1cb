"""Two statements of one model must agree."""

import numpy as np
import pytest
from agreement import assert_same, simulated
from hypothesis import given, settings
from hypothesis import strategies as st

import quadmix as qm
from quadmix.solvers.reduction import statistics

FORMULAS = st.sampled_from(["y ~ x", "y ~ x + (1|g)", "y ~ x + (x||g)", "y ~ x + (1|g) + (1|h)"])
SEEDS = st.integers(0, 10_000)
quick = settings(max_examples=8, deadline=None, derandomize=True, database=None)


@quick
@given(FORMULAS, SEEDS)
def test_row_order_and_labels(formula, seed):
    data = simulated(seed)
    other = data.sample(frac=1, random_state=seed).assign(g=lambda d: "level " + d.g.astype(str))
    assert_same(qm.fit(formula, data), qm.fit(formula, other))


@quick
@given(FORMULAS, SEEDS, st.floats(-8, 8), st.floats(-8, 8))
def test_units_only_rescale_the_result(formula, seed, y_power, x_power):
    data = simulated(seed)
    fit, other = (
        qm.fit(formula, data),
        qm.fit(formula, data.assign(y=data.y * 10**y_power, x=data.x * 10**x_power)),
    )
    factor = 10 ** (y_power - x_power * fit.mean.index.str.contains("x"))
    np.testing.assert_allclose((other.mean / factor - fit.mean) / fit.sd, 0, atol=2e-8)
    np.testing.assert_allclose(other.sd / factor, fit.sd, rtol=2e-8)


@quick
@given(FORMULAS, SEEDS)
def test_frequencies_repeat_rows(formula, seed):
    data = simulated(seed).assign(times=np.random.default_rng(seed).integers(1, 4, 60))
    fit = qm.fit(formula, data, frequencies="times", weights="w")
    repeated = qm.fit(formula, data.loc[data.index.repeat(data.times)], weights="w")
    assert_same(fit, repeated)
    assert fit.log_marginal_likelihood == pytest.approx(repeated.log_marginal_likelihood, abs=1e-7)


@quick
@given(FORMULAS, SEEDS)
def test_an_offset_is_taken_from_the_outcome(formula, seed):
    data = simulated(seed)
    assert_same(qm.fit(f"{formula} + offset(w)", data), qm.fit(formula, data.assign(y=data.y - data.w)))


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x + (1|g)", "y ~ x + (x||g)", "y ~ x + (1|g) + (0 + x|h)"])
def test_chunks_merge_to_the_whole(formula, monkeypatch):
    data = simulated()
    whole = qm.fit(formula, data, weights="w")
    monkeypatch.setattr(statistics, "_CHUNK", 28)
    assert_same(whole, qm.fit(formula, data, weights="w"))


@pytest.mark.parametrize("formula", ["y ~ x + (1|g) + offset(w)", "y ~ x + (1|g) + (1|h)"])
def test_the_design_matrices_give_the_same_fit(formula):
    data = simulated()
    design = qm.design_matrices(formula, data)
    assert_same(qm.fit(formula, data), qm.fit_matrices(design.y, design.groups, fixed=design.fixed))


def test_a_shift_of_the_predictor_moves_only_the_intercept():
    data = simulated()
    near, far = (qm.fit("y ~ x + (1|g)", data.assign(x=data.x + shift)) for shift in (0, 1e5))
    np.testing.assert_allclose(((far.mean - near.mean) / near.sd).drop("Intercept"), 0, atol=2e-8)


def test_cell_means_far_from_zero_are_not_pulled_in():
    data = simulated(rows=600).assign(y=lambda d: d.y + 1e5)
    fit = qm.fit("y ~ 0 + C(h)", data)
    np.testing.assert_allclose(fit.mean[:3], data.groupby("h").y.mean(), atol=1e-3, rtol=0)


def test_sampling_is_repeatable_and_a_smaller_tol_buys_more():
    data = simulated(rows=120).assign(f=np.arange(120) % 4)
    formula = "y ~ x + (x||g) + (1|h) + (1|f)"
    first, again, fine = (qm.fit(formula, data, tol=tol) for tol in (None, None, 0.004))
    assert first.mean.equals(again.mean)
    assert fine.error <= 0.004 < first.error <= 0.05
    assert_same(fine, first, tol=1.5 * first.error)
