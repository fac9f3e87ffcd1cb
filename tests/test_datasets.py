import runpy
from pathlib import Path

import pytest

from quadmix import datasets
from quadmix.errors import DataError


def test_sizes():
    rows = {
        "schools_sample": 200,
        "schools_population": 6194,
        "sleepstudy": 180,
        "poll": 3000,
        "census": 8000,
    }
    assert {name: len(datasets.load(name)) for name in rows} == rows


def test_an_unknown_name_lists_the_known():
    with pytest.raises(DataError, match="sleepstudy"):
        datasets.load("../sleep")


def test_the_generator_draws_its_poll_from_its_census():
    simulate = runpy.run_path(str(Path(__file__).parents[1] / "datasets" / "simulate_poll.py"))["simulate"]
    for poll, census in [simulate(), (datasets.load("poll"), datasets.load("census"))]:
        assert list(census) == ["state", "eth", "age", "educ", "male", "repvote", "n"]
        assert len(poll.merge(census, validate="many_to_one")) == len(poll)
