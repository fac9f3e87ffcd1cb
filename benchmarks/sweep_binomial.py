"""Hard designs against exact integration: python benchmarks/sweep_binomial.py [--family logit].

All data are simulated: one factor, few rows, rare events, separation, huge counts and wide priors. The
posterior is approximate, so what is tested is `fit.error`: a fit that is off by more than `tol` must warn.
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats

import quadmix as qm

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import reference

TOL = 0.05
FAMILIES = {"logit": qm.Binomial(), "probit": qm.Binomial(link="probit"), "poisson": qm.Poisson()}


def design(seed, family):
    """The data, and the scales of the coefficients' prior and of the sd's."""
    rng = np.random.default_rng(seed)
    levels, rows = rng.choice([3, 5, 8, 15, 30, 100]), rng.choice([2, 2, 4, 8])
    trials = rng.choice([1, 1, 1, 5, 40]) if levels < 30 else rng.choice([1, 1, 3])
    g, x = np.repeat(np.arange(levels), rows), np.resize([-0.5, 0.5], levels * rows)
    effects = rng.choice([0, 0.5, 1, 2]) * rng.standard_t(rng.choice([3, 100]), levels)
    log_odds = rng.choice([0, 0, -1.5, -3.5]) + rng.choice([0, 1, 1, 3, 10]) * x + effects[g]
    if family == "poisson":  # `trials` is then an exposure
        trials = trials * rng.choice([0.1, 1, 1, 1, 1e3, 1e8])
        y = rng.poisson(trials * np.exp(log_odds.clip(-4, 2)))
    else:
        y = rng.binomial(
            trials, special.expit(log_odds) if family == "logit" else special.ndtr(0.6 * log_odds)
        )
    data, unit = pd.DataFrame({"y": y, "n": trials, "x": x, "g": g}), 0.6 if family == "probit" else 1.0
    return data, unit * rng.choice([1, 2.5, 2.5, 5]), unit * rng.choice([0.5, 1, 1.5, 2.5])


def exact(seed, family):
    """The means and sds of all parameters, and how far they may be off."""
    data, fixed, sd = design(seed, family)
    X = np.column_stack([np.ones(len(data)), data["x"]])
    truth = reference.logistic(
        data["y"],
        X,
        data["g"],
        sd=stats.halfnorm(0, sd),
        fixed=(0, fixed),
        trials=data["n"],
        points=41,
        family=family,
    )
    return np.append(truth.mean, truth.scale_mean), np.append(truth.sd, truth.scale_sd), truth.accuracy


def fit(seed, family):
    data, fixed, sd = design(seed, family)
    priors = qm.Priors(intercept=qm.Normal(0, fixed), fixed=qm.Normal(0, fixed), sd=qm.HalfNormal(sd))
    if family == "poisson":
        return qm.fit("y ~ x + offset(log(n)) + (1|g)", data, family=FAMILIES[family], priors=priors)
    return qm.fit("y ~ x + (1|g)", data, family=FAMILIES[family], trials="n", priors=priors)


def judge(seed, family):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = fit(seed, family)
        except qm.DataError:
            return {"verdict": "refused"}
        warned = any(issubclass(warning.category, qm.AccuracyWarning) for warning in caught)
        mean, sd, slack = exact(seed, family)
    if not slack < TOL / 5:
        return {"verdict": "no reference"}
    error = max(np.abs((found.mean - mean) / sd).max(), np.abs(found.sd / sd - 1).max())
    verdict = "warned" if warned else "within tol" if error <= TOL else "OUTSIDE TOL"
    return {"verdict": verdict, "error": error, "ratio": max(error - slack, 0.0) / found.error}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--family", choices=FAMILIES, default="logit")
    parser.add_argument("--designs", type=int, default=300)
    parser.add_argument(
        "--levels", type=int, default=100, help="skip larger designs, which are slow to check"
    )
    parser.add_argument("--first", type=int, default=0, help="the seed of the first design")
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.designs)
    seeds = [seed for seed in seeds if design(seed, arguments.family)[0]["g"].max() < arguments.levels]
    outcomes = pd.DataFrame([judge(seed, arguments.family) for seed in seeds])
    columns = {
        "designs": ("verdict", "size"),
        "median error": ("error", "median"),
        "largest error": ("error", "max"),
        "largest error / fit.error": ("ratio", "max"),
    }
    print(outcomes.groupby("verdict").agg(**columns).to_markdown(floatfmt=".3g"))
    return bool(outcomes["verdict"].str.isupper().any())


if __name__ == "__main__":
    sys.exit(main())
