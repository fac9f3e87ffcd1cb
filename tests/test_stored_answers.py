"""Fits against answers that were computed elsewhere: see reference/data/README.md."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import quadmix as qm

DATA = Path(__file__).parent / "reference" / "data"
CASES = {case["name"]: case for case in json.loads((DATA / "cases.json").read_text())}
RUNS = [(name, "auto") for name in CASES] + [
    (name, method) for name in ("penicillin", "pastes") for method in ("two-group", "small-k1", "multi-group")
]


def read(name):
    return pd.read_csv(DATA / name)


def prior(spec):
    if isinstance(spec, dict):
        return {key: prior(own) for key, own in spec.items()}
    return getattr(qm, spec[0])(*spec[1:])


def fit_case(case, method):
    frame, priors = read(case["data"]), qm.Priors(**prior(case["priors"]))
    if "formula" in case:
        options = {key: case[key] for key in ("weights", "family", "trials") if key in case}
        return qm.fit(case["formula"], frame, priors=priors, method=method, **options)
    groups = {name: frame.filter(regex=f"^{name}_") for _, name in case["groups"]}
    return qm.fit_matrices(frame["y"], groups, priors=priors, method=method)


def tolerances(case):
    """Of the moments and of the quantiles, in posterior sds."""
    scales = len(case["groups"]) + 1 + case.get("pair", False)
    if scales > 4 or "family" in case:
        return 0.05, 0.2
    return (1e-3, 1e-2) if scales == 4 else (1e-8, 1e-6)


def errors(table, expected):
    """The largest error of the moments and of the quantiles, in posterior sds."""
    want = np.array(list(expected.values()))
    got = table.rename(index=str).loc[list(expected), ["mean", "sd", "lower", "upper"]].to_numpy(float)
    gaps = np.abs(got - want) / want[:, [1]]
    return np.array([gaps[:, :2].max(), gaps[:, 2:].max()])


@pytest.mark.filterwarnings("ignore::quadmix.errors.DataWarning")
@pytest.mark.parametrize(("name", "method"), RUNS)
def test_stored_answer(name, method):
    case, expected = CASES[name], json.loads((DATA / "expected" / f"{name}.json").read_text())
    tol, quantile_tol = tolerances(case)
    # Where rounding limits both sides, a case names its own floor. The answer's error is not added.
    floor = case.get("floor", 0)
    allowed = np.maximum([tol, quantile_tol], floor)

    fit = fit_case(case, method)

    found = errors(fit.table(), expected["parameters"])
    assert (found <= allowed).all()
    # Both errors are estimates, and either may be short by half.
    assert found[0] <= 2 * (fit.error + expected["accuracy"]["moments"]), "the reported error is too small"
    if "log_marginal_likelihood" in expected:
        assert abs(fit.log_marginal_likelihood - expected["log_marginal_likelihood"]) <= max(
            quantile_tol, floor
        )
    if census := case.get("census"):
        table = fit.poststratify(read(census["data"]), by=census["by"], weights=census["weights"])
        assert (errors(table, expected["poststratified"]) <= allowed).all()
