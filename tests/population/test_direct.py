"""Direct estimates against R's survey package. from_r/ has the recipe, and the answers with versions."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import quadmix as qm

FOLDER = Path(__file__).parent / "from_r"
SAMPLE, ANSWERS = pd.read_csv(FOLDER / "sample.csv"), pd.read_csv(FOLDER / "direct.csv", comment="#")
DESIGNS = {
    "plain": {},
    "strata": {"weights": "w", "strata": "stratum"},
    "clusters": {"weights": "w", "clusters": "psu"},
    "nested": {"weights": "w", "strata": "stratum", "clusters": "psu"},
}
quiet = pytest.mark.filterwarnings("ignore::quadmix.DataWarning")


@quiet
@pytest.mark.parametrize("design", DESIGNS)
def test_as_in_r(design):
    for (outcome, by), wanted in ANSWERS[ANSWERS.design == design].groupby(["outcome", "by"]):
        table = qm.direct(SAMPLE, outcome, by=None if by == "all" else by.split("+"), **DESIGNS[design])
        table.index = [key if isinstance(key, str) else ".".join(key) for key in table.index]
        assert sorted(table.index) == sorted(wanted.key)
        np.testing.assert_allclose(
            table.loc[wanted.key, ["mean", "se"]], wanted[["mean", "se"]], 1e-10, 1e-13
        )


@quiet
def test_row_order_units_and_origin_change_nothing():
    other = SAMPLE.sample(frac=1, random_state=0).assign(w=lambda d: d.w * 1e200, y=lambda d: d.y + 1e6)
    first, second = (qm.direct(data, "y", by="area", **DESIGNS["nested"]) for data in (SAMPLE, other))
    np.testing.assert_allclose(
        second[["mean", "se", "n"]] - [1e6, 0, 0], first[["mean", "se", "n"]], rtol=1e-9
    )


@pytest.mark.filterwarnings("error")
def test_yes_or_no_in_any_type():
    share = SAMPLE.yes.mean()
    se = np.sqrt(share * (1 - share) / 89)
    labelled = qm.direct({"yes": np.where(SAMPLE.yes, "yes", "no")}, "yes")
    assert labelled.index.names[-1] == "category"
    for row in (qm.direct(SAMPLE.astype({"yes": bool}), "yes").loc["all"], labelled.loc["all", "yes"]):
        np.testing.assert_allclose(row[["mean", "se", "cv", "n"]], [share, se, se / share, 90])


def test_what_is_unknown_is_pointed_out():
    data = {"y": [0.1, 0.1, 0.1, 1, 2, None, 3, 5], "g": list("aaabbcdd"), "psu": [1, 2, 3, 1, 1, 2, 2, 3]}
    with pytest.warns(qm.DataWarning) as caught:
        table = qm.direct(data, "y", by="g", clusters="psu", weights=np.arange(1, 9))
    assert "1 row with no 'y'" in str(caught[0].message) and "0 for 'a', 'b'," in str(caught[1].message)
    assert table.loc["c"].isna().tolist() == [True, True, True, False] and table.n.tolist() == [3, 2, 0, 2]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"strata": "stratum", "clusters": "stratum"}, "'east', 'north', 'west' have one cluster each"),
        ({"clusters": np.ones(90)}, "has one cluster"),
        ({"strata": "area"}, "'area' is missing in 2 rows"),
        ({"clusters": ["stratum", "psu"]}, "takes one column"),
        ({"weights": "y"}, "cannot be missing"),
        ({"weights": np.zeros(90)}, "No row"),
        ({"by": "aera"}, "Did you mean 'area'"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(qm.QuadmixError, match=message):
        qm.direct(SAMPLE, "yes", **arguments)


@pytest.mark.filterwarnings("ignore:The se is 0")
def test_a_domain_called_category_keeps_its_name():
    table = qm.direct({"y": list("abab"), "category": list("uuvv")}, "y", by="category")
    assert table.index.names == ["category", "category_"]
