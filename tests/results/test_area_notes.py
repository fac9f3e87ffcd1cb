"""The unsampled areas of a table are those that pandas finds in no row of the survey."""

import numpy as np
import pandas as pd
import pytest

import quadmix as qm
from quadmix.results.small_areas.area_notes import unsampled_rows

pytestmark = pytest.mark.filterwarnings("ignore:The fitted data lack")

CENSUS = pd.DataFrame([(g, k, f"area {g}") for g in range(6) for k in "ab"], columns=["g", "k", "name"])
SURVEY = CENSUS.query("g != 2 and not (g == 4 and k == 'b')").sample(90, replace=True, random_state=0)
SURVEY = SURVEY.assign(y=np.random.default_rng(0).normal(size=90))


def lacking(table):
    return sorted(table.index[unsampled_rows(table)])


@pytest.mark.parametrize("structure", [None, {"1|g": qm.RandomWalk(levels=range(6))}])
def test_unsampled_areas_are_found_whatever_is_done_to_the_table(structure, tmp_path):
    fit = qm.fit("y ~ k + (1|g)", SURVEY, structure=structure, tol=0.05)
    assert lacking(fit.poststratify(CENSUS, by="g")) == [2]
    assert lacking(fit.poststratify(CENSUS, by="g", groups=False)) == [2]
    assert lacking(fit.calibrate(CENSUS, 0.1).poststratify(CENSUS, by="g")) == [2]
    assert "unsampled" not in fit.poststratify(CENSUS, by="k").attrs
    if structure is None:
        assert lacking(fit.poststratify(CENSUS, by="name")) == ["area 2"]
    table = fit.poststratify(CENSUS, by=["g", "k"], prob=0.8)
    assert (table.attrs["quantity"], table.attrs["prob"]) == ("Mean y", 0.8)
    assert lacking(table.xs("a", level="k")) == [2]
    table = pd.concat([table.iloc[7:], table.iloc[:7]]).sort_values("mean")
    assert lacking(table) == [(2, "a"), (2, "b"), (4, "b")]
    pytest.importorskip("pyarrow")
    table.to_parquet(tmp_path / "table.parquet")
    assert lacking(pd.read_parquet(tmp_path / "table.parquet")) == lacking(table)
