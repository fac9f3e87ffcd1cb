"""Write sample fits, with the answers that every later quadmix must get from them.

`python tests/saved/write_samples.py` adds the samples that the folder of the current format version lacks.
It uses only the public interface, so with an older release on PYTHONPATH it fills that release's folder.
Never rewrite the samples of a released version.
"""

import json
import tempfile
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import quadmix as qm

SAMPLES = Path(__file__).parent / "samples"
PIECES = {0: [1], 1: [0, 2], 2: [1], 3: [4], 4: [3], 5: []}


def data():
    """Simulated without random numbers, so that it is the same under every NumPy."""
    i = np.arange(72)
    frame = pd.DataFrame({"x": np.cos(i), "g": i % 6, "h": np.array(list("abcd"))[i // 18], "k": i % 5})
    frame["y"] = frame["x"] + np.sin(frame["g"] ** 2) + frame["k"] / 3 + np.sin(i**2)
    frame["rank"] = np.digitize(frame["y"], [0, 1, 2])
    frame["choice"] = np.array(list("pqrq"))[np.where(frame["g"] == 0, 1, frame["rank"])]
    frame["count"] = np.rint(np.exp(frame["y"]))
    return frame.assign(
        yes=frame["y"] > 0.5, w=1 + i % 3, flag=i % 7 < 3, year=2000 + i // 6, offered=i % 6 > 0
    )


def matrices():
    frame = data()
    return {"a": pd.get_dummies(frame["g"], dtype=float), "b": np.cos(np.outer(frame["x"], [1, 2, 3]))}


def on_dask():
    import dask.dataframe

    return dask.dataframe.from_pandas(data(), npartitions=3)


# One for each kind of posterior, and between them every key that a file can hold.
MODELS = {
    "one-factor": lambda: qm.fit(
        "y ~ poly(x, 2) + h + offset(x) + (1|g)",
        data(),
        weights="w",
        priors=qm.Priors(intercept=qm.Flat(), sd=qm.HalfStudentT(3, 1), sigma=stats.gamma(2)),
    ),
    "crossed": lambda: qm.fit(
        "y ~ x + (1|g) + (1|k)",
        data(),
        structure={"1|k": qm.RandomWalk()},
        priors=qm.Priors(sd={"1|g": qm.HalfCauchy(1), "1|k": qm.Exponential(1)}, sigma=qm.Fixed(0.7)),
        tol=1e-3,
    ),
    "many-scales": lambda: qm.fit("y ~ x + (w|g) + (1|k) + (1|h)", data(), tol=0.1),
    "binomial": lambda: qm.fit(
        "yes ~ x + (1|g)", data(), family="binomial", priors=qm.Priors(sd=qm.LogNormal(0, 1))
    ),
    "matrices": lambda: qm.fit_matrices(
        data()["y"], matrices(), group_means={"a": qm.Normal(0, 1)}, tol=1e-2
    ),
    "map-in-pieces": lambda: qm.fit("y ~ x + (1|g)", data(), structure={"1|g": qm.ICAR(PIECES)}, tol=1e-6),
    "boolean-interaction": lambda: qm.fit("y ~ flag:x + flag:h + (1|g)", data(), tol=1e-6),
    "weights": lambda: qm.fit("y ~ year + (year||g)", data(), weights="w", tol=1e-3),
    "scipy-prior": lambda: qm.fit(
        "y ~ x + (1|g)",
        data(),
        priors=qm.Priors(sd=stats.uniform(0.2, 3), sigma=stats.invgamma(3, scale=2)),
        tol=1e-6,
    ),
    "dask": lambda: qm.fit(
        "y ~ x + (1|g) + (1|k)",
        on_dask(),
        weights="w",
        structure={"1|g": qm.ICAR(PIECES), "1|k": qm.RandomWalk()},
        tol=1e-3,
    ),
    "dask-slopes": lambda: qm.fit("y ~ year + (year||g) + (x|h)", on_dask(), frequencies="w", tol=0.2),
    "level-correction": lambda: qm.fit("yes ~ x + (1|g:h)", data(), family="binomial", tol=0.01),
    "anchors": lambda: qm.fit(
        "yes ~ x + (1|g) + (1|k) + (1|h) + (1|year)",
        data(),
        family="binomial",
        priors=qm.Priors(sd=qm.HalfNormal(0.3)),
    ),
    "shape": lambda: qm.fit("count ~ x + (1|g)", data(), family="negative-binomial"),
    "dask-ordinal": lambda: qm.fit("rank ~ x + (1|g)", on_dask(), family=qm.Ordinal(link="probit")),
    "dask-rhos": lambda: qm.fit(
        "y ~ (1|g) + (1|k)",
        on_dask(),
        structure={"1|g": qm.BYM2(PIECES), "1|k": qm.AR1(range(6))},
        priors=qm.Priors(sd=qm.Fixed(0.6), rho={"1|g": qm.Fixed(0.4)}, sigma=qm.Fixed(0.9)),
        tol=1e-3,
    ),
    "sigmas": lambda: qm.fit("y ~ x", data(), family=qm.Gaussian(sigma_by="offered"), tol=1e-3),
    "dask-sigmas": lambda: qm.fit("y ~ x", on_dask(), family=qm.Gaussian(sigma_by="flag"), tol=1e-3),
    "choices": lambda: qm.fit("choice ~ x + (1|k)", data(), family=qm.Categorical({"r": "offered"})),
    "survey-weights": lambda: qm.fit("y ~ x + (1|g)", data(), survey_weights="w", tol=1e-4),
    "smooth-and-members": lambda: qm.fit(
        "y ~ s(x, k=4, by=flag) + (1|mm(g, k, weights=[w, 1]))", data(), tol=1e-2
    ),
    "warnings": lambda: qm.fit("y ~ x", data().assign(y=lambda own: own["y"].where(own.index > 1))),
}


def answers(name, fit):
    """What is compared: tables as lists of rows under their labels, and single numbers."""
    frame = data()
    new = frame[::9].assign(x=lambda own: own["x"] / 2)
    tables = {"parameters": fit.table()}
    if name == "matrices":
        tables["predictions"] = fit.predict({key: matrix[:4] / 2 for key, matrix in matrices().items()})
    else:
        tables["predictions"] = fit.predict(new)
        tables["areas"] = fit.poststratify(frame, by="h", weights="w")
    if name == "smooth-and-members":
        tables["effects"] = fit.effect("x", by="flag")
    found = {
        key: dict(zip(map(str, table.index), table.iloc[:, :5].to_numpy().tolist(), strict=True))
        for key, table in tables.items()
    }
    found["priors"] = {key: repr(prior) for key, prior in fit.priors.items()}
    found["loo"] = fit.loo(data=frame if name.startswith("dask") else None).elpd
    found["log_marginal_likelihood"] = (
        None
        if "Flat()" in found["priors"].values() or name == "survey-weights"
        else fit.log_marginal_likelihood
    )
    return found | {"error": fit.error}


def keys(value, path=""):
    """The paths to the keys of a file's JSON, apart from those that are the user's own names."""
    if isinstance(value, list):
        return set().union(*(keys(item, path) for item in value))
    own = ("sources", "kinds", "levels", "transforms", "missing", "keywords", "matrix_labels", "available")
    if not isinstance(value, dict) or "$" in value or path.endswith(own):
        return {path}
    return {path}.union(*(keys(item, f"{path}/{key}") for key, item in value.items()))


def member(path, name):
    with zipfile.ZipFile(path) as file:
        return json.loads(file.read(name))


if __name__ == "__main__":
    warnings.simplefilter("ignore", qm.QuadmixWarning)
    with tempfile.TemporaryDirectory() as scratch:
        qm.fit("y ~ x", data()).save(trial := Path(scratch, "trial.qmx"))
        folder = SAMPLES / f"v{member(trial, 'header.json')['version']}"
    folder.mkdir(exist_ok=True)
    for name, model in MODELS.items():
        path = folder / f"{name}.qmx"
        if not path.with_suffix(".json").exists():
            fit = qm.load(path) if path.exists() else model()
            if not path.exists():
                fit.save(path)
            lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in answers(name, fit).items())
            path.with_suffix(".json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
