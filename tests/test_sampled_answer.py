"""A yes/no model with seven group terms against 40,000 draws from NumPyro, on the simulated poll.

sampled/sample_poll.py is the recipe, and sampled/poll.json has its settings and versions.
"""

import json
from pathlib import Path

import pandas as pd
import pytest

import quadmix as qm

STORED = json.loads((Path(__file__).parent / "sampled" / "poll.json").read_text())
PARAMETERS, STATES = (
    pd.DataFrame(STORED[key], index=STORED["columns"]).T for key in ("parameters", "states")
)
MOMENTS, QUANTILES = ["mean", "sd"], ["lower", "median", "upper"]

pytestmark = pytest.mark.filterwarnings("error::quadmix.errors.QuadmixWarning")


@pytest.fixture(scope="module")
def fit():
    normal, half = (
        qm.Normal(0, STORED["priors"]["coefficient_sd"]),
        qm.HalfNormal(STORED["priors"]["sd_scale"]),
    )
    priors = qm.Priors(intercept=normal, fixed=normal, sd=half)
    return qm.fit(STORED["formula"], qm.datasets.load("poll"), family="binomial", priors=priors)


def gaps(found, expected):
    """In posterior sds, with nothing allowed for the sampler's own error."""
    return (found.loc[expected.index] - expected[found.columns]).abs().div(expected["sd"], axis=0).to_numpy()


def test_the_stored_run_is_long_enough_to_judge_by():
    both = pd.concat([PARAMETERS, STATES])
    assert both["r_hat"].max() < 1.001
    assert both["mean_error"].max() < 0.01 and both["sd_error"].max() < 0.025


def test_every_mean_and_sd(fit):
    assert len(fit.mean) == len(PARAMETERS) and len(fit.scales()) == 7
    found = gaps(pd.DataFrame({"mean": fit.mean, "sd": fit.sd}), PARAMETERS)
    assert found.max() <= 0.05
    assert (found <= fit.error + 2 * PARAMETERS[["mean_error", "sd_error"]].to_numpy()).all()


def test_every_interval(fit):
    assert gaps(fit.table()[QUANTILES], PARAMETERS).max() <= 0.2


def test_the_states(fit):
    found = fit.poststratify(qm.datasets.load("census"), by="state", weights="n")
    assert gaps(found[MOMENTS], STATES).max() <= 0.05
    assert gaps(found[QUANTILES], STATES).max() <= 0.1
