"""A small model whose posterior the dense reference also gives."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from reference import Group, gaussian, indicators
from scipy import stats

import quadmix as qm


@pytest.fixture(scope="session")
def survey():
    rng = np.random.default_rng(5)
    g, f, x = rng.integers(6, size=48), rng.integers(2, size=48), rng.normal(size=48)
    y = 1 + 0.7 * x - 0.5 * f + rng.normal(size=6)[g] + 0.6 * rng.normal(size=48)
    columns = {"y": y, "x": x, "f": np.array(["u", "v"])[f], "g": np.array(list("abcdef"))[g]}
    return pd.DataFrame(columns | {"w": rng.uniform(0.5, 3, size=48)}, index=np.arange(48) * 2 + 100)


@pytest.fixture(scope="session")
def priors():
    return qm.Priors(
        intercept=qm.Normal(0, 3), fixed=qm.Normal(0, 3), sd=qm.HalfNormal(1), sigma=qm.HalfNormal(1)
    )


@pytest.fixture(scope="session")
def fit(survey, priors):
    return qm.fit("y ~ x + f + (1|g)", survey, priors=priors)


@pytest.fixture(scope="session")
def dense(survey):
    """The reference has two more levels with no rows, "y" and "z": that is what a new level means."""

    def design(frame):
        fixed = np.column_stack([np.ones(len(frame)), frame["x"], frame["f"] == "v"])
        return np.hstack([fixed, np.asarray(frame["g"], dtype=str)[:, None] == np.array(list("abcdefyz"))])

    def table(rows, noise=0.0, prob=0.95):
        quantiles = truth.quantiles([(1 - prob) / 2, 0.5, (1 + prob) / 2], rows, noise)
        return np.column_stack([*truth.moments(rows, noise), quantiles])

    groups = [Group(np.hstack([indicators(survey["g"]), np.zeros((48, 2))]), stats.halfnorm())]
    truth = gaussian(survey["y"], design(survey)[:, :3], groups, fixed=(0, 3), sigma=stats.halfnorm())
    return SimpleNamespace(truth=truth, design=design, table=table)


@pytest.fixture(scope="session")
def census():
    rng = np.random.default_rng(6)
    frame = pd.MultiIndex.from_product([list("zabcdefy"), ["u", "v"], [-1.0, 0.5]], names=["g", "f", "x"])
    frame = frame.to_frame(index=False)
    return frame.assign(n=rng.integers(1, 90, size=32), zone=rng.choice(["north", "south", "east"], size=32))


@pytest.fixture(scope="session")
def sleep():
    return qm.datasets.load("sleepstudy")


@pytest.fixture(scope="session")
def slopes(sleep):
    return qm.fit("Reaction ~ Days + (Days|Subject)", sleep, tol=0.01)


@pytest.fixture(scope="session")
def slope_draws(slopes):
    return slopes.sample(20_000, seed=1)
