import json
import pickle
import runpy
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import quadmix as qm
from quadmix.fitting import problem
from quadmix.integration import restored
from quadmix.saved import container, format_1, saving
from quadmix.saved.loading import load
from quadmix.saved.values import Packer

samples = SimpleNamespace(**runpy.run_path(str(Path(__file__).with_name("write_samples.py"))))
pytestmark = pytest.mark.filterwarnings("ignore::quadmix.errors.QuadmixWarning")
STORED = sorted(samples.SAMPLES.glob("v*/*.qmx"))


def stored(version):
    return sorted(samples.SAMPLES.glob(f"v{version}/*.qmx"))


@cache
def fitted(name):
    return samples.MODELS[name]()


def keys_of(documents):
    return samples.keys([Packer().pack(document) for document in documents])


@pytest.mark.parametrize("version", range(1, saving.VERSION + 1))
def test_every_version_has_samples(version):
    assert stored(version), "Run tests/saved/write_samples.py."
    assert {samples.member(path, "header.json")["version"] for path in stored(version)} == {version}


def test_keys_change_only_with_the_version():
    written = keys_of(saving.document_of(fitted(name)._record) for name in samples.MODELS)
    held = samples.keys([samples.member(path, "tree.json") for path in stored(saving.VERSION)])
    assert written == held, "Raise saving.VERSION, then run tests/saved/write_samples.py."


def test_the_converter_gives_no_key_that_the_format_lacks():
    converted = keys_of(format_1.convert(*container.read(path, 1)[1:]) for path in stored(1))
    assert converted <= samples.keys([samples.member(path, "tree.json") for path in stored(saving.VERSION)])


@pytest.mark.parametrize("path", STORED, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_stored_fit_gives_the_answers_it_gave_then(path, tmp_path):
    expected, fit = json.loads(path.with_suffix(".json").read_text()), load(path)
    fit.save(tmp_path / "again.qmx")
    error = expected["error"] + 1e-12
    for found in (samples.answers(path.stem, own) for own in (fit, load(tmp_path / "again.qmx"))):
        for key in ("error", "priors", "log_marginal_likelihood"):
            assert found[key] == expected[key]
        assert found["loo"] == pytest.approx(expected["loo"], abs=max(error, 1e-6))
        for key in expected.keys() & {"parameters", "predictions", "areas", "effects"}:
            assert list(found[key]) == list(expected[key])
            now, then = (np.array([*own[key].values()]) for own in (found, expected))
            gaps = np.abs(now - then) / np.where(then[:, [1]] > 0, then[:, [1]], 1.0)
            assert gaps[:, :2].max() <= error
            assert gaps[:, 2:].max() <= fit._record.posterior.quantile_tol


def test_the_first_samples_keep_the_parameters_recorded_with_them():
    for name, expected in json.loads((samples.SAMPLES / "v1" / "expected.json").read_text()).items():
        fit = load(samples.SAMPLES / "v1" / f"{name}.qmx")
        assert [*fit.mean] == expected["mean"][:-4] and [*fit.sd] == expected["sd"][:-4]


@pytest.mark.parametrize("name", samples.MODELS)
def test_a_loaded_fit_gives_the_same_numbers_and_draws(name, tmp_path):
    fit = fitted(name)
    fit.save(tmp_path / "a.qmx")
    loaded = load(tmp_path / "a.qmx")
    assert loaded.mean.equals(fit.mean) and loaded.sd.equals(fit.sd)
    members = [lambda f: f.table(), lambda f: f.sample(20, seed=1)]
    if name != "matrices":
        members.append(lambda f: f.poststratify(samples.data(), by="g", weights="w"))
    for member in members:
        pd.testing.assert_frame_equal(member(loaded), member(fit), rtol=1e-7, atol=1e-7)
    assert str(loaded) == str(fit)
    assert pickle.loads(pickle.dumps(loaded)).fixef().equals(loaded.fixef())


@pytest.mark.parametrize("name", ["weights", "binomial", "dask"])
def test_estimates_need_no_integration(name, monkeypatch):
    monkeypatch.delattr(restored, "integrate")
    fit, data = load(samples.SAMPLES / "v1" / f"{name}.qmx"), samples.data()
    for table in (fit.fixef(), fit.ranef("g"), fit.predict(data), fit.poststratify(data, by="h")):
        assert np.isfinite(table.to_numpy()).all()


@pytest.mark.parametrize("on_dask", [False, True])
def test_a_fit_that_needed_the_square_root_form_keeps_its_digits(on_dask, tmp_path):
    data = samples.on_dask() if on_dask else samples.data()
    data = data.assign(y=data["x"] + data["g"] ** 2 / 9 + data["k"] / 3 + 1e-6 * data["y"])
    fit = qm.fit("y ~ x + (1|g) + (1|k)", data, tol=1e-5)
    assert fit._record.refinements.square_root
    fit.save(tmp_path / "a.qmx")
    found, expected = load(tmp_path / "a.qmx").fixef(), fit.fixef()
    assert (found - expected).abs().div(expected["sd"], axis=0).to_numpy().max() <= fit.error


@pytest.mark.parametrize(("writer", "reader"), [(True, False), (False, True)])
def test_nodes_do_not_depend_on_the_coordinates_that_read_them(writer, reader, tmp_path, monkeypatch):
    monkeypatch.setattr(problem, "can_be_relative", lambda _: writer)
    fit = qm.fit("y ~ x + (1|g)", samples.data(), tol=1e-6)
    fit.save(tmp_path / "a.qmx")
    monkeypatch.setattr(problem, "can_be_relative", lambda _: reader)
    loaded = load(tmp_path / "a.qmx")
    assert loaded._record.posterior.solver.has_inner == reader
    pd.testing.assert_frame_equal(loaded.table(), fit.table(), rtol=0, atol=1e-5)


def test_nodes_that_shared_a_ratio_still_share_it(tmp_path):
    fit = qm.fit("y ~ x + (1|g) + (1|k)", samples.data(), tol=1e-4)
    fit.save(tmp_path / "a.qmx")
    before, after = (own._record.posterior.rule.nodes.points[:, 0] for own in (fit, load(tmp_path / "a.qmx")))
    assert len(set(after)) == len(set(before)) < len(before) / 3


@pytest.mark.parametrize("name", ["weights", "scipy-prior", "many-scales", "dask-slopes", "crossed"])
def test_natural_scales_lead_back_to_their_coordinates(name):
    space = fitted(name)._record.posterior.solver.space
    points = space.start + 3 * np.random.default_rng(0).standard_normal((200, len(space.start)))
    assert space.coordinates(space.natural(points), 200)[0] == pytest.approx(points, abs=1e-8)


def test_own_functions_are_given_again(tmp_path):
    data, context = samples.data(), {"double": lambda x: 2 * x}
    fit = qm.fit("y ~ double(x)", data, context=context)
    fit.save(tmp_path / "a.qmx")
    with pytest.raises(qm.FormulaError, match="context="):
        load(tmp_path / "a.qmx").predict(data)
    pd.testing.assert_frame_equal(
        load(tmp_path / "a.qmx", context=context).predict(data), fit.predict(data), rtol=1e-12
    )


def test_a_prior_that_is_code_is_refused(tmp_path):
    class Own(type(stats.expon)):
        pass

    fit = qm.fit("y ~ x", samples.data(), priors=qm.Priors(sigma=Own(a=0, name="own")()))
    with pytest.raises(qm.PriorError, match="holds no code"):
        fit.save(tmp_path / "a.qmx")
    assert not list(tmp_path.iterdir())


def test_a_file_with_no_fit_in_it(tmp_path):
    container.write({}, tmp_path / "a.qmx", saving.VERSION)
    with pytest.raises(qm.DataError, match="holds no fit"):
        load(tmp_path / "a.qmx")
    with pytest.raises(qm.DataError, match="No such file"):
        load(tmp_path / "b.qmx")


@pytest.mark.parametrize(
    ("name", "place", "change", "message"),
    [
        ("weights", "posterior/coefficients/mean", lambda mean: mean[1:], "number of coefficients"),
        ("weights", "posterior/nodes/weights", lambda weights: 2 * weights, "sum to one"),
        ("weights", "rows/y", lambda y: y[1:], "number of rows"),
        ("weights", "rows/groups/0/codes", lambda codes: codes + 1, "no level"),
        ("weights", "rows/fixed_blocks", lambda blocks: blocks[1:], "number of fixed effects"),
        ("weights", "formula", lambda _: None, "damaged"),
        ("weights", "family/name", lambda _: "tweedie", "Upgrade quadmix"),
        ("weights", "terms/0/levels", lambda _: pd.RangeIndex(10**12), "number of coefficients"),
        ("weights", "rows/y", lambda y: y * 1.001, "log density"),
        ("weights", "rows/y", lambda y: y * np.nan, "damaged"),
        ("weights", "priors/sigma/scale", lambda scale: scale * 1.01, "log density"),
        ("many-scales", "priors/correlations/0/eta", lambda eta: eta + 0.1, "log density"),
        ("binomial", "rows/y", np.sort, "log density"),
        ("dask", "statistics/count", lambda count: count + 1, "log density"),
        ("dask", "terms/1/structure/root", lambda root: 1.01 * root, "log density"),
        ("dask", "terms/0/structure/precision", lambda matrix: 1.01 * matrix, "log density"),
        ("dask", "terms/0/structure/kind", lambda _: "other", "unknown kind"),
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_parts_that_do_not_belong_together(name, place, change, message, tmp_path):
    part = document = saving.document_of(fitted(name)._record)
    *way, last = (int(key) if key.isdigit() else key for key in place.split("/"))
    for key in way:
        part = part[key]
    part[last] = change(part[last])
    container.write(document, tmp_path / "a.qmx", saving.VERSION)
    with pytest.raises(qm.DataError, match=message):
        load(tmp_path / "a.qmx")


def test_a_sampled_fit_of_format_1_is_checked_by_its_means(tmp_path):
    document = format_1.convert(*container.read(samples.SAMPLES / "v1" / "many-scales.qmx", 1)[1:])
    document["rows"]["y"] = document["rows"]["y"] + 0.3
    container.write(document, tmp_path / "a.qmx", saving.VERSION)
    with pytest.raises(qm.DataError, match="coefficient's mean"):
        load(tmp_path / "a.qmx")


def test_a_failed_fit_opens_and_still_reports_its_error(tmp_path):
    document = saving.document_of(fitted("binomial")._record)
    document["posterior"]["error"] = 1e6
    document["posterior"]["check"]["log_density"] += 1e20
    container.write(document, tmp_path / "a.qmx", saving.VERSION)
    assert load(tmp_path / "a.qmx").error == 1e6


def test_a_path_must_be_a_name():
    with pytest.raises(qm.QuadmixError, match="name of a file"):
        load(3)
