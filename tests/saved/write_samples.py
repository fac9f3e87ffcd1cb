"""Write the sample fits of the current format version, which every later quadmix must read or refuse by name.

Run `python tests/saved/write_samples.py` after raising `saving.VERSION`, and commit the new folder.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import quadmix as qm
from quadmix.saved import saving
from quadmix.saved.codec import field_names

FOLDER = Path(__file__).parent / "samples" / f"v{saving.VERSION}"


def data():
    """Simulated without random numbers, so that it is the same under every NumPy."""
    i = np.arange(72)
    frame = pd.DataFrame({"x": np.cos(i), "g": i % 6, "h": np.array(list("abcd"))[i // 18], "k": i % 5})
    frame["y"] = frame["x"] + np.sin(frame["g"] ** 2) + frame["k"] / 3 + np.sin(i**2)
    return frame.assign(yes=frame["y"] > 0.5, w=1 + i % 3)


def matrices():
    frame = data()
    return {"a": pd.get_dummies(frame["g"], dtype=float), "b": np.cos(np.outer(frame["x"], [1, 2, 3]))}


# One for each kind of posterior, and between them every class that a file can hold.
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
}


def numbers(name, fit):
    """What is compared: means, sds, and the moments of some predictions."""
    new = {k: m[:4] for k, m in matrices().items()} if name == "matrices" else data().head(4)
    predicted = fit.predict(new)
    return {"mean": [*fit.mean, *predicted["mean"]], "sd": [*fit.sd, *predicted["sd"]]}


def layout():
    return {name: sorted(field_names(kind)) for name, kind in saving.CLASSES.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore", qm.QuadmixWarning)
    FOLDER.mkdir(parents=True, exist_ok=True)
    expected = {}
    for name, model in MODELS.items():
        fit = model()
        fit.save(FOLDER / f"{name}.qmx")
        expected[name] = numbers(name, fit)
    for name, content in [("expected", expected), ("fields", layout())]:
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
        (FOLDER / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
