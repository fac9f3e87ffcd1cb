"""Dates, times and amounts typed as text never become a factor of many levels without a word."""

import numpy as np
import pandas as pd
import pytest

from quadmix import DataError, DataWarning, design_matrices

pytestmark = pytest.mark.filterwarnings("error::quadmix.errors.QuadmixWarning")
MOMENTS = pd.date_range("2021-01-03 01:05", periods=30, freq="2242h")
DATES = (
    "%m/%d/%y|%d.%m.%y|%d. %m. %Y|%Y.%m.%d|%d-%b-%y|%d%b%Y|%B %d, %Y|%d %B %Y|%A, %B %d, %Y|%b %Y|"
    "%b-%y|%Y-%m|%m/%Y|%Y-W%W|%d-%b|%m/%d|%Y年%m月%d日|%Y-%m-%dT%H:%M:%SZ|%m/%d/%y %I:%M %p|"
    "%a %b %d %H:%M:%S %Y|%Y%m%dT%H%M|"
    "%d de enero de %Y|%d. März %Y|%d%b%Y:%H:%M:%S|%a, %d %b %Y %H:%M:%S GMT|%Y_%m_%d|"
    "%H:%M %d/%m/%Y|%I:%M %p, %b %d|%d.%m.|%m-%d|%G-W%V-%u|Week %V %Y|%Y-%j|%Y%m%d|%Y/%m/%d (%a)|'%Y-%m-%d"
)
AMOUNTS = (
    "{} kg|{}kg|{}.5 °C|{} km/h|{} m²|{} years|{},5 %|${}.00|-${}|(${},000)|({})|{} €|₹{}|USD {}|"
    "{} EUR|R$ {},50|"
    "CHF {}'000.-|{}k|${}.2M|{} mg/dL|{}h 30m|5'{}\"|<{}|{} sq ft|{} 1/2|{} 000|{}円|{}/80|{} years old|"
    "KES {}|R {}|RM{}.50|{}/-|CHF {}.–|£{} p.a.|approx. {}|>= {}|{} kg/m^2|{} x10^9/L|{} ± 2|{} (est.)|{}*"
)
TIMES = "{}:30|{}:05:59|1:{} PM|10:{}am|9h{}|0 days 01:{}:00|PT{}M|00:{}.5|12:{}:00+01:00|1:{} GMT+1"
LABELS = "S{}|item {}|{0}-{0}9|ward_{}|Week {}|{}|0{}|Q{}a|Marion {}|J{}.9|R{}|RM{}|201999{}"


def columns(values, formula="y ~ x"):
    return design_matrices(formula, {"y": np.arange(2.0 * len(values)), "x": list(values) * 2}).fixed.shape[1]


def spelt(pattern, count=30):
    return [pattern.format(i) for i in range(10, 10 + count)]


@pytest.mark.parametrize(
    "values",
    [
        *(MOMENTS.strftime(pattern) for pattern in DATES.split("|")),
        *map(spelt, f"{AMOUNTS}|{TIMES}".split("|")),
        MOMENTS.to_period("Q").astype(str),
        [*spelt("{} kg"), "unknown"],
        pd.date_range("2024", periods=30, freq="min").time,
    ],
    ids=lambda values: str(values[0]),
)
def test_many_measures_are_refused_unless_they_are_meant(values):
    with pytest.raises(DataError, match=r"'x'.*C\(x\)"):
        columns(values)
    assert columns(values, "y ~ C(x)") == len(set(values))


def test_fewer_are_pointed_out_and_a_handful_are_a_factor():
    with pytest.warns(DataWarning, match="'x' holds numbers with a unit"):
        assert columns(spelt("{} mg", 15)) == 15
    assert columns(spelt("{} mg", 4)) == 4


@pytest.mark.parametrize(
    "values",
    [*map(spelt, LABELS.split("|")), [f"{i}{c}" for i in range(9) for c in "ABC"]],
    ids=lambda v: v[0],
)
def test_codes_stay_labels(values):
    assert columns(values) == len(values)
