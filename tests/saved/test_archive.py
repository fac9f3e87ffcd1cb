import json
import runpy
import zipfile
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import quadmix as qm
from quadmix.design.rows import Indexed
from quadmix.saved import container, saving
from quadmix.saved.loading import load

samples = SimpleNamespace(**runpy.run_path(str(Path(__file__).with_name("write_samples.py"))))
pytestmark = pytest.mark.filterwarnings("ignore::quadmix.errors.QuadmixWarning")


def test_fields_change_only_with_the_version():
    stored = json.loads((samples.FOLDER / "fields.json").read_text())
    assert samples.layout() == stored, "Raise saving.VERSION, then run tests/saved/write_samples.py."


def test_the_samples_hold_every_class():
    held = set()
    for path in samples.FOLDER.glob("*.qmx"):
        with zipfile.ZipFile(path) as file:
            held |= {node[1] for node in json.loads(file.read("tree.json"))["nodes"] if node[0] == "record"}
    assert held == set(saving.CLASSES)


@pytest.mark.parametrize("name", samples.MODELS)
def test_a_file_from_an_earlier_day_gives_the_numbers_it_gave_then(name):
    expected = json.loads((samples.FOLDER / "expected.json").read_text())[name]
    fit = load(samples.FOLDER / f"{name}.qmx")
    for key, found in samples.numbers(name, fit).items():
        # Predictions are worked out afresh, so they may differ by the fit's own numerical error.
        assert np.all(
            np.abs(np.subtract(found, expected[key])) <= (fit.error + 1e-9) * np.array(expected["sd"])
        )


@pytest.mark.parametrize("name", samples.MODELS)
def test_a_loaded_fit_gives_the_same_bits(name, tmp_path):
    fit = samples.MODELS[name]()
    fit.save(tmp_path / "a.qmx")
    loaded = load(tmp_path / "a.qmx")
    members = [lambda f: f.table(), lambda f: f.predict(), lambda f: f.sample(20, seed=1)]
    if name != "matrices":
        census = samples.data().assign(g=lambda frame: frame["g"] + 1)
        members.append(lambda f: f.poststratify(census, by="g", weights="w"))
    for member in members:
        pd.testing.assert_frame_equal(member(loaded), member(fit), check_exact=True)
    assert str(loaded) == str(fit)


def test_own_functions_are_given_again(tmp_path):
    data, context = samples.data(), {"double": lambda x: 2 * x}
    fit = qm.fit("y ~ double(x)", data, context=context)
    fit.save(tmp_path / "a.qmx")
    with pytest.raises(qm.FormulaError, match="context="):
        load(tmp_path / "a.qmx").predict(data)
    assert load(tmp_path / "a.qmx", context=context).predict(data).equals(fit.predict(data))


def test_a_prior_that_is_code_is_refused(tmp_path):
    class Own(type(stats.expon)):
        pass

    fit = qm.fit("y ~ x", samples.data(), priors=qm.Priors(sigma=Own(a=0, name="own")()))
    with pytest.raises(qm.PriorError, match="holds no code"):
        fit.save(tmp_path / "a.qmx")
    assert not list(tmp_path.iterdir())


def test_a_file_with_no_fit_in_it(tmp_path):
    container.write(qm.Flat(), tmp_path / "a.qmx", saving.CLASSES, saving.VERSION)
    with pytest.raises(qm.DataError, match="holds no fit"):
        load(tmp_path / "a.qmx")
    with pytest.raises(qm.DataError, match="No such file"):
        load(tmp_path / "b.qmx")


@pytest.mark.parametrize(
    "change",
    [
        lambda record: {"posterior": replace(record.posterior, mean=record.posterior.mean[1:])},
        lambda record: {"rows": replace(record.rows, y=record.rows.y[1:])},
        lambda record: {"rows": replace(record.rows, groups=(Indexed(record.rows.groups[0].codes + 1),))},
        lambda record: {"encoder": None},
    ],
)
def test_parts_that_do_not_belong_together(change, tmp_path):
    record = qm.fit("y ~ x + (1|g)", samples.data())._record
    container.write(replace(record, **change(record)), tmp_path / "a.qmx", saving.CLASSES, saving.VERSION)
    with pytest.raises(qm.DataError, match="damaged"):
        load(tmp_path / "a.qmx")


def test_a_path_must_be_a_name():
    with pytest.raises(qm.QuadmixError, match="name of a file"):
        load(3)
