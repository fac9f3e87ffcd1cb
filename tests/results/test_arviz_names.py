"""Any name of a column or a level reaches a NetCDF file and comes back, with no parameter lost."""

from importlib.util import find_spec

import numpy as np
import pandas as pd
import pytest

import quadmix as qm

arviz = pytest.importorskip("arviz")
if not any(map(find_spec, ("h5py", "netCDF4"))):
    pytest.skip("no NetCDF library", allow_module_level=True)

ODD = [
    "a/b",
    "a∕b",
    ".",
    "chain",
    "chain_",
    "draw",
    "observation",
    "sample",
    "metric",
    "g__level",
    "_nc4_non_coord_a",
]


def assert_round_trip(fit, path):
    fit.to_arviz(draws=16, seed=1).to_netcdf(path)
    export, draws = arviz.from_netcdf(path), fit.sample(draws=16, seed=1)
    found = np.hstack([own.to_numpy().reshape(16, -1) for own in export.posterior.data_vars.values()])
    np.testing.assert_array_equal(np.sort(found, axis=1), np.sort(draws, axis=1))
    assert len(arviz.summary(export, kind="stats")) == draws.shape[1]
    assert len(export.log_likelihood.data_vars) == len(export.observed_data.data_vars) == 1
    return export


@pytest.fixture
def data():
    columns = np.random.default_rng(0).normal(size=(48, len(ODD) + 1))
    return pd.DataFrame(columns, columns=[*ODD, "y"]).assign(g=["N/A", "a\0b", ""] * 16)


def test_predictors_and_levels(data, tmp_path):
    fit = qm.fit(f"y ~ {' + '.join(f'`{name}`' for name in ODD)} + I(y^2/10) + (1|g)", data)
    export = assert_round_trip(fit, tmp_path / "fit.nc")
    assert "I(y ** 2 ∕ 10)" in export.posterior.data_vars
    assert export.posterior["1|g"].coords["g__level_"].to_numpy().tolist() == ["", "N/A", "a␀b"]


@pytest.mark.parametrize("name", ["a/b", ".", "observation", "g__level"])
def test_outcomes_and_factors(name, data, tmp_path):
    data = data.assign(**{"u/v": ["1/2", "3/4"] * 24})
    fit = qm.fit(f"`{name}` ~ C(`u/v`) + (1|g) + (0 + I(y/2)|`u/v`)", data, tol=0.1)
    assert_round_trip(fit, tmp_path / "fit.nc")
