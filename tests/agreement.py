"""Simulated data, and the comparison of a fit with the dense reference."""

import numpy as np
import pandas as pd

PROBABILITIES = [0.025, 0.5, 0.975]


def simulated(seed=0, rows=60, levels=6, others=3):
    """Two crossed factors g and h with unequal levels, a predictor x, weights w and an outcome y."""
    rng = np.random.default_rng(seed)
    g = np.append(np.arange(levels), rng.choice(levels, rows - levels, p=rng.dirichlet(np.full(levels, 3.0))))
    h, x = np.arange(rows) % others, rng.standard_normal(rows)
    y = 1 + 0.5 * x + rng.standard_normal(levels)[g] + 0.5 * rng.standard_normal(levels)[g] * x
    y += 0.7 * rng.standard_normal(others)[h] + 0.8 * rng.standard_normal(rows)
    return pd.DataFrame({"y": y, "x": x, "g": g, "h": h, "w": rng.uniform(0.5, 2, rows)})


def with_ones(*columns):
    return np.column_stack([np.ones(len(columns[0])), *columns])


def assert_agrees(fit, truth, tol=1e-8, quantile_tol=1e-6):
    """Every mean and sd is within `tol` of the reference, and every quantile within `quantile_tol`.

    Nothing is added to those for the reference's own error. It counts only when `fit.error` is checked.
    """
    table = fit.table()
    mean, sd = np.append(truth.mean, truth.scale_mean), np.append(truth.sd, truth.scale_sd)
    quantiles = np.vstack([truth.quantiles(PROBABILITIES), truth.scale_quantiles(PROBABILITIES)])
    free = table["sd"].to_numpy() > 0
    gaps = np.abs(table.to_numpy() - np.column_stack([mean, sd, quantiles]))[free] / sd[free, None]
    assert gaps[:, :2].max() <= tol
    assert gaps[:, 2:].max() <= quantile_tol
    assert gaps[:, :2].max() <= 2 * fit.error + truth.accuracy + 1e-12, "the reported error is too small"


def assert_same(first, second, tol=2e-8):
    """Two fits of one model have the same means and sds, in order."""
    gaps = np.abs(
        [first.mean.to_numpy() - second.mean.to_numpy(), first.sd.to_numpy() - second.sd.to_numpy()]
    )
    assert (gaps <= tol * first.sd.to_numpy()).all()
