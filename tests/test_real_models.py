"""Real models agree with lme4's stored estimates, as far as a posterior and a point estimate should."""

import runpy
from functools import cache
from pathlib import Path

import pytest

SCRIPT = runpy.run_path(str(Path(__file__).parents[1] / "benchmarks" / "lme4_agreement.py"))
STORED = Path(__file__).parent / "real_models"
NAMES = sorted(path.stem for path in STORED.glob("*.json"))


@cache
def agreement(name):
    return SCRIPT["compare"](*SCRIPT["load"](name, STORED))


@pytest.mark.parametrize("name", NAMES)
def test_posterior_is_near_the_point_estimate(name):
    found = agreement(name)
    assert found.warnings == []
    assert found.shift < 0.2
    assert found.sd_ratios.min() > 0.95
    assert found.inside.all(), found.inside


def test_many_levels_leave_the_standard_errors_as_they_are():
    assert agreement("grouseticks").sd_ratios.max() < 1.05


@pytest.mark.parametrize("name", ["dyestuff2", "grouseticks"])
def test_known_scales_give_lmers_estimates(name):
    assert agreement(name).exact < 1e-8
