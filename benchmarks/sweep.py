"""Random awkward designs against the dense reference: python benchmarks/sweep.py [--designs 1000].

All data are simulated. A design passes if its fit is within `tol`, warns, or raises a QuadmixError, and if
`fit.error` is not ten times too small. The reference's own error is allowed for.
"""

import argparse
import sys
import warnings
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from forcing import add_sparse_option, forced_method
from scipy import stats

import quadmix as qm

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import reference

# The group terms of each kind of model, and its share of the designs.
KINDS = {
    "none": ("", 8),
    "intercepts": ("(1|g)", 36),
    "slope": ("(0 + z|g)", 8),
    "dense": ("", 14),
    "crossed": ("(1|g) + (1|h)", 10),
    "nested": ("(1|g/h)", 6),
    "independent slopes": ("(1 + z||g)", 7),
    "two dense": ("", 6),
    "correlated slopes": ("(1 + z|g)", 3),
    "three factors": ("(1|g) + (1|h) + (1|f)", 2),
}
PROBABILITIES = [0.025, 0.5, 0.975]


@dataclass
class Outcome:
    seed: int
    kind: str
    verdict: str  # "within tol", "warned", "refused", "no reference", or what went wrong in capitals
    details: dict = field(default_factory=dict)


def scale_prior(rng, size):
    """Ours and the reference's. One in five conflicts with the data."""
    size = float(size * 10 ** (rng.uniform(-2, 2) if rng.random() < 0.2 else rng.uniform(-0.3, 0.7)))
    pairs = [
        (qm.HalfNormal(size), stats.halfnorm(scale=size)),
        (qm.HalfCauchy(size), stats.halfcauchy(scale=size)),
        (qm.HalfStudentT(3, size), reference.half_t(3, scale=size)),
        (qm.Exponential(1 / size), stats.expon(scale=size)),
        (qm.LogNormal(np.log(size), 0.7), stats.lognorm(0.7, scale=size)),
        (stats.gamma(2, scale=size),) * 2,
        (stats.uniform(0, 3 * size),) * 2,
        (qm.Flat(), reference.FLAT),
        (qm.Fixed(size), size),
    ]
    return pairs[rng.choice(len(pairs), p=np.array([40, 15, 10, 12, 8, 3, 3, 4, 5]) / 100)]


def coefficient_prior(rng, value, size):
    draw = rng.random()
    if draw < 0.15:
        return qm.Flat(), reference.FLAT
    sd = float(size * 10 ** rng.uniform(-1, 3 if draw > 0.9 else 1))
    mean = float(value + sd * (rng.uniform(-25, 25) if draw < 0.3 else rng.standard_normal()))
    return qm.Normal(mean, sd), (mean, sd)


def design(seed):
    """A function that fits the design, and the arguments of its reference."""
    rng = np.random.default_rng(seed)
    shares = np.array([share for _, share in KINDS.values()])
    kind = rng.choice(list(KINDS), p=shares / shares.sum())
    simple = kind in ("none", "intercepts", "slope", "dense")
    n = int(rng.choice([3, 5, 8, 15, 40, 150, 2000] if simple else [8, 15, 40, 150, 1000]))
    unit, x_unit = 10 ** rng.uniform(-6, 6, 2)

    def labels(most):
        share = np.exp(rng.choice([0.0, 2.0]) * rng.standard_normal(rng.integers(1, most + 1)))
        return rng.choice(len(share), n, p=share / share.sum())

    frame = pd.DataFrame({"g": labels(12 if simple else 5), "h": labels(3), "f": labels(3)})
    if kind == "intercepts" and n <= 15 and rng.random() < 0.25:
        frame["g"] = np.arange(n)
    frame["z"] = (rng.standard_normal(n) + rng.choice([0, 0, 4])) * x_unit
    x = rng.standard_normal(n)
    frame["x"] = (x + rng.choice([0, 0, 3, 1000])) * x_unit
    frame["x2"] = frame["x"] * 2 + x_unit * rng.choice([0, 1e-5, 1e-2, 1, 1]) * rng.standard_normal(n)
    fixed = rng.choice(["1", "x", "x", "x + x2", "0 + x"])
    formula = f"y ~ {fixed}" + (f" + {KINDS[kind][0]}" if KINDS[kind][0] else "")
    matrices = qm.design_matrices(formula, frame.assign(y=x))
    X, groups = matrices.fixed.to_numpy(), {name: Z.toarray() for name, Z in matrices.groups.items()}
    for name in {"dense": "a", "two dense": "ab"}.get(kind, ""):
        width = rng.integers(1, 20 if simple else 6)
        groups[name] = rng.standard_normal((n, width)) * 10 ** (rng.choice([0, 2]) * rng.random(width))

    noise = unit * rng.choice([1, 1, 1, 0.1, 1e-4])
    spread = np.array([np.std(column) or 1.0 for column in X.T])
    b = (
        unit
        * rng.standard_normal(len(spread))
        / spread
        * np.where(X.std(axis=0) == 0, rng.choice([1, 1e3]), 1)
    )
    sds = {name: unit / np.sqrt((Z**2).sum() / n) for name, Z in groups.items()}
    precision = np.exp(rng.choice([0.0, 0.0, 1.5]) * rng.standard_normal(n))
    y = X @ b + noise * rng.standard_t(rng.choice([2, 100]), n) / np.sqrt(precision)
    for name, Z in groups.items():
        y += Z @ (rng.choice([0, 0.3, 1, 1]) * sds[name] * rng.standard_t(rng.choice([2, 100]), Z.shape[1]))

    coefficients = [coefficient_prior(rng, value, unit / size) for value, size in zip(b, spread, strict=True)]
    scales, sigma = {name: scale_prior(rng, sd) for name, sd in sds.items()}, scale_prior(rng, noise)
    known = rng.random() < 0.1
    options = {"se": noise / np.sqrt(precision)} if known else {"weights": precision}
    priors = qm.Priors(
        fixed={name: pair[0] for name, pair in zip(matrices.fixed, coefficients, strict=True)},
        sd={name: pair[0] for name, pair in scales.items()} or None,
        sigma=None if known else sigma[0],
    )

    def fit(method="auto"):
        if "dense" in kind:
            return qm.fit_matrices(y, groups, fixed=matrices.fixed, priors=priors, method=method, **options)
        return qm.fit(formula, frame.assign(y=y), priors=priors, method=method, **options)

    terms = [reference.Group(Z, scales[name][1]) for name, Z in groups.items()]
    if kind == "correlated slopes":
        terms = [reference.Group([term.Z for term in terms], [term.sd for term in terms])]
    arguments = {"fixed": [pair[1] for pair in coefficients], "sigma": None if known else sigma[1], **options}
    return str(kind), fit, {"y": y, "X": X, "groups": terms, **arguments}


def exact(seed, unknown, finer=False):
    """The reference's table, and how far it may be off, in sds."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = design(seed)[2]
        try:
            truth = reference.gaussian(
                **model, tol=3e-9 if finer and unknown == 3 else 1e-9 if unknown <= 2 else None
            )
        except (ValueError, np.linalg.LinAlgError):
            return None, np.inf
        if not truth.accuracy < 0.1:
            return None, np.inf
        quantiles = np.vstack([truth.quantiles(PROBABILITIES), truth.scale_quantiles(PROBABILITIES)])
    mean, sd = np.append(truth.mean, truth.scale_mean), np.append(truth.sd, truth.scale_sd)
    # The reference rounds too: it factorises uncentred columns, and stores means far from zero.
    rounding = 2e-15 * (np.abs(truth.mean / truth.sd).max() + np.sqrt(len(model["y"])) * _range(model, truth))
    return np.column_stack([mean, sd, quantiles]), 3 * truth.accuracy + rounding


def judge(seed, finer=False, method="auto"):
    """A miss is judged again on a finer reference, as its usual grid for three scales is good to 1e-7."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        kind, run, _ = design(seed)
        try:
            fit = run(method)
            table = fit.table()
        except qm.QuadmixError as error:
            return Outcome(seed, kind, "refused", {"message": str(error)})
        except Exception as error:
            return Outcome(seed, kind, "CRASHED", {"message": repr(error)})
    if foreign := [str(w.message) for w in caught if not issubclass(w.category, qm.QuadmixWarning)]:
        return Outcome(seed, kind, "FOREIGN WARNING", {"message": foreign[0]})
    warned = any(issubclass(w.category, qm.AccuracyWarning) for w in caught)
    unknown = int((fit.sd[fit.sd.index.str.match(r"sd\(|cor\(|sigma")] > 0).sum())
    tol, quantile_tol = (1e-8, 1e-6) if unknown <= 3 else (1e-3, 1e-2)
    details = {"reported": fit.error, "method": fit.method, "rows": fit.nobs}

    if not np.isfinite(table["sd"]).all():
        return Outcome(seed, kind, "infinite moments", details)
    truth, slack = exact(seed, unknown, finer)
    if not slack < max(1e-4, 10 * tol):
        return Outcome(seed, kind, "no reference", details)
    free = table["sd"].to_numpy() > 0
    gaps = np.abs(table.to_numpy() - truth)[free] / truth[free, 1:2]
    moments, intervals = max(gaps[:, :2].max() - slack, 0.0), max(gaps[:, [2, 4]].max() - 10 * slack, 0.0)
    details |= {
        "moments": gaps[:, :2].max(),
        "intervals": intervals,
        "medians": max(gaps[:, 3].max() - 10 * slack, 0.0),
        "slack": slack,
    }
    if not moments <= 10 * fit.error:
        return Outcome(seed, kind, "ERROR UNDERSTATED", details)
    if warned:
        return Outcome(seed, kind, "warned", details)
    details["close"] = intervals <= quantile_tol
    return Outcome(seed, kind, "within tol" if moments <= tol else "OUTSIDE TOL", details)


def _range(model, truth):
    """How large the fixed part of the fit is against the noise."""
    noise = (
        truth.scale_mean[-1] / np.sqrt(model["weights"].max()) if "weights" in model else model["se"].min()
    )
    sizes = np.abs(model["X"]).max(axis=0)
    rough = np.linalg.lstsq(model["X"], model["y"], rcond=1e-8)[0]  # what the reference takes out of y
    return (
        sizes @ (np.abs(rough) + (np.abs(truth.mean) + truth.sd)[: len(sizes)]) + np.abs(model["y"]).max()
    ) / noise


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0, help="the seed of the first design")
    parser.add_argument("--verbose", action="store_true", help="list every design that is not within tol")
    add_sparse_option(parser)
    arguments = parser.parse_args()
    method, outcomes = forced_method(arguments) or "auto", []
    for seed in range(arguments.first, arguments.first + arguments.designs):
        outcome = judge(seed, method=method)
        outcomes.append(
            outcome := judge(seed, finer=True, method=method) if outcome.verdict.isupper() else outcome
        )
        if outcome.verdict.isupper() or (arguments.verbose and not outcome.details.get("close")):
            print(outcome, flush=True)
    counts = Counter(outcome.verdict for outcome in outcomes)
    print(pd.Series(counts, name="designs").rename_axis("outcome").sort_values(ascending=False).to_markdown())
    passed = pd.DataFrame([outcome.details for outcome in outcomes if outcome.verdict == "within tol"])
    tight = passed[passed["reported"] <= 1e-8]
    print(
        f"\nOf those within tol, {passed['close'].sum()} have every interval end within 1e-6 sds (1e-2 with"
    )
    print("four scales). At tol=1e-8, the worst interval end and median are off by", end=" ")
    print(f"{tight['intervals'].max():.0e} and {tight['medians'].max():.0e} sds.")
    return any(verdict.isupper() for verdict in counts)


if __name__ == "__main__":
    sys.exit(main())
