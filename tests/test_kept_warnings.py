"""A fit keeps its warnings, whatever the user's filters do with them."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import quadmix as qm
from quadmix.errors import kept_warnings, muted_warnings, warn

GAPPY = {"x": np.arange(12.0), "y": [np.nan, *np.sin(np.arange(11))]}


def test_a_fit_keeps_what_it_said_even_if_silenced(tmp_path):
    with pytest.warns(qm.DataWarning, match="Dropped 1 of 12") as caught:
        qm.fit("y ~ x", GAPPY)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = qm.fit("y ~ x", GAPPY)
    fit.save(tmp_path / "fit.qmx")
    for own in (fit, qm.load(tmp_path / "fit.qmx"), pickle.loads(pickle.dumps(fit))):
        assert own._record.warnings == tuple(str(warning.message) for warning in caught)
    assert qm.fit("x ~ 1", GAPPY)._record.warnings == ()


def test_keepers_nest_and_hear_neither_muted_steps_nor_other_threads():
    with pytest.warns(qm.DataWarning) as caught, kept_warnings() as outer:
        warn("first")
        with kept_warnings() as inner, ThreadPoolExecutor(1) as pool:
            warn("second")
            warn("second")
            pool.submit(warn, "elsewhere").result()
            with muted_warnings():
                warn("muted")
    assert (outer, inner) == (["first", "second"], ["second"])
    assert [str(warning.message) for warning in caught] == ["first", "second", "elsewhere"]
