"""Contrasts on the left side of a formula, against the log odds of the counts."""

import numpy as np
import pytest

import quadmix as qm

DATA = {"y": ["a", "b", "c"], "n": [1000, 2000, 3000]}


@pytest.mark.parametrize(
    ("contrast", "expected"),
    [
        ("Treatment('b')", {"Intercept{a}": np.log(1 / 2), "Intercept{c}": np.log(3 / 2)}),
        ("contr.SAS", {"Intercept{a}": np.log(1 / 3), "Intercept{b}": np.log(2 / 3)}),
    ],
)
def test_the_baseline_of_a_categorical_outcome_is_honoured(contrast, expected):
    fit = qm.fit(f"C(y, {contrast}) ~ 1", DATA, family="categorical", frequencies="n")
    assert fit.fixef()["mean"].to_dict() == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize(
    ("options", "family", "message"),
    [
        ("Sum", "categorical", "mean nothing for an outcome"),
        ("Treatment('z')", "categorical", "not among"),
        ("Treatment('b'), levels=['a', 'b', 'c']", "ordinal", "mean nothing for an outcome"),
    ],
)
def test_contrasts_that_an_outcome_cannot_have_are_refused(options, family, message):
    with pytest.raises(qm.FormulaError, match=message):
        qm.fit(f"C(y, {options}) ~ 1", DATA, family=family, frequencies="n")
