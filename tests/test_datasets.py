import runpy
from pathlib import Path

import pytest

from quadmix import datasets
from quadmix.errors import DataError


def test_sizes():
    rows = {
        "election88_polls": 13544,
        "election88_census": 3264,
        "election88_states": 51,
        "schools_sample": 200,
        "schools_population": 6194,
        "sleepstudy": 180,
        "poll": 3000,
        "census": 8000,
    }
    assert {name: len(datasets.load(name)) for name in rows} == rows


def test_the_states_give_the_electoral_college_of_1988():
    states = datasets.load("election88_states")
    assert states["electors"].sum() == 538
    assert states.loc[states["bush_share"] > 0.5, "electors"].sum() == 426


def test_the_census_and_the_map_have_every_state():
    mapped = [feature["properties"]["state"] for feature in datasets.load("us_states")["features"]]
    assert mapped == sorted(datasets.load("election88_states")["state"])
    assert set(mapped) == set(datasets.load("election88_census")["state"])


def test_an_unknown_name_lists_the_known():
    with pytest.raises(DataError, match="sleepstudy"):
        datasets.load("../sleep")


def test_the_generator_draws_its_poll_from_its_census():
    simulate = runpy.run_path(str(Path(__file__).parents[1] / "datasets" / "simulate_poll.py"))["simulate"]
    for poll, census in [simulate(), (datasets.load("poll"), datasets.load("census"))]:
        assert list(census) == ["state", "eth", "age", "educ", "male", "repvote", "n"]
        assert len(poll.merge(census, validate="many_to_one")) == len(poll)
