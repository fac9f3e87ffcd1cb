"""Yes/no designs with several factors against a sampler: python benchmarks/sweep_factors.py [--designs 60].

All data are simulated: two to eight terms, nested and crossed, with interactions, one to three rows a level,
rare events, correlated slopes and small maps. The posterior is approximate, so what is tested is `fit.error`:
a fit that is off by more than `tol` must warn. The reference is Hamiltonian Monte Carlo. "Error" is the
largest gap of a mean or sd, in posterior sds, and includes the reference's noise; "sure error" takes four
standard errors off each gap, and decides the verdict. References are kept on disk, so a second run is quick.
"""

import argparse
import hashlib
import sys
import tempfile
import time
import warnings
from dataclasses import asdict, dataclass
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
from forcing import add_sparse_option, forced_method
from scipy import special

import quadmix as qm

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from reference import hamiltonian

TOL = 0.05
STANDARD_ERRORS = 4
KINDS = ("crossed", "nested", "interactions", "few rows", "slopes", "map")


@dataclass(frozen=True)
class Design:
    kind: str
    data: pd.DataFrame
    terms: dict[str, hamiltonian.Term]  # by factor
    fixed: float  # the sd of the coefficients' prior
    pairs: list[tuple[int, int]]  # the neighbours among the levels of `a`, on a map

    @property
    def formula(self):
        bars = [f"({'1' if term.slope is None else '1 + x'}|{name})" for name, term in self.terms.items()]
        return " + ".join(["y ~ x", *bars])

    @property
    def names(self):
        """The parameters, in the reference's order."""
        effects, sds, correlations = [], [], []
        for factor, term in self.terms.items():
            for effect in ["1"] if term.slope is None else ["1", "x"]:
                effects += [f"{effect}|{factor}[{level}]" for level in np.unique(_labels(self.data, factor))]
                sds.append(f"sd({effect}|{factor})")
            correlations += [] if term.slope is None else [f"cor(1,x|{factor})"]
        return ["Intercept", "x", *effects, *sds, *correlations]


def _labels(data, factor):
    return np.array([":".join(row) for row in data[factor.split(":")].to_numpy()])


def _factors(kind, rng):
    """The codes of each column, the factors of the model, and the map if there is one."""

    def crossing(rows, levels):
        share = rng.dirichlet(np.full(levels, 2.0))
        return rng.permutation(np.append(np.arange(levels), rng.choice(levels, rows - levels, p=share)))

    def children(parents, most):
        return np.repeat(np.arange(parents), rng.integers(1, most + 1, parents))

    if kind == "nested":
        codes = [np.arange(rng.choice([4, 8, 12]))]
        for most in [4, 3, 2][: rng.integers(1, 4)]:
            parent = children(len(codes[0]), most)
            codes = [*(own[parent] for own in codes), np.arange(len(parent))]
        rows = children(len(codes[0]), rng.choice([3, 3, 6]))
        columns = {name: own[rows] for name, own in zip("abcd", codes, strict=False)}
        return columns, list(columns), []
    if kind in ("crossed", "interactions"):
        rows, count = (
            rng.choice([40, 100, 200]),
            rng.integers(2, 9) if kind == "crossed" else rng.integers(3, 5),
        )
        sizes = [2, 3, 5, 8, 20] if kind == "crossed" else [2, 3, 4, 6]
        columns = {name: crossing(rows, rng.choice(sizes)) for name in "abcdefgh"[:count]}
        products = [":".join(pair) for pair in combinations(columns, 2)] + ["a:b:c"]
        chosen = rng.permutation(products)[: rng.integers(1, 5) if kind == "interactions" else 0]
        return columns, [*columns, *map(str, chosen)], []
    pairs = []
    if kind == "map":
        grid = np.arange(rng.integers(3, 7) * 6).reshape(-1, 6)
        pairs = [(int(i), int(i) + 1) for i in grid[:, :-1].flat] + [
            (int(i), int(i) + 6) for i in grid[:-1].flat
        ]
        a = children(grid.size, rng.choice([1, 3, 6]))
    elif kind == "slopes":
        a = children(rng.choice([8, 15, 25]), rng.choice([5, 10, 14]))
    else:
        a = children(rng.choice([30, 60, 100]), rng.choice([2, 3]))
    others = "bcd"[: rng.integers(1, 4)]
    columns = {"a": a} | {name: crossing(len(a), min(len(a), rng.choice([3, 6, 15]))) for name in others}
    if pairs and rng.random() < 0.6:
        columns["b"] = a  # independent effects of the areas, beside the smooth ones
    return columns, list(columns), pairs


def design(seed):
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    columns, factors, pairs = _factors(kind, rng)
    data = pd.DataFrame({name: [f"{name}{code:03d}" for code in own] for name, own in columns.items()})
    x = rng.standard_normal(len(data)) if rng.random() < 0.5 else rng.choice([-0.5, 0.5], len(data))
    log_odds = rng.choice([0, 0, -1.5, -3]) + rng.choice([0, 1, 2]) * x
    scale, terms = float(rng.choice([0.5, 1, 1, 1.5])), {}
    for factor in factors:
        codes = np.unique(_labels(data, factor), return_inverse=True)[1]
        mapped = pairs and factor == "a"
        root = hamiltonian.icar_root(pairs, codes.max() + 1) if mapped else np.eye(codes.max() + 1)
        effects = (root @ rng.standard_normal((root.shape[1], 2)))[codes]
        log_odds += rng.choice([0, 0.3, 0.7, 1.5]) * effects[:, 0]
        sloped = kind == "slopes" and (factor == "a" or rng.random() < 0.2)
        if sloped:
            r = rng.choice([-0.8, 0, 0.8])
            log_odds += rng.choice([0, 0.5, 1]) * x * (effects @ [r, np.sqrt(1 - r**2)])
        terms[factor] = hamiltonian.Term(codes, scale, x if sloped else None, root if mapped else None)
    trials = rng.choice([1, 5, 20] if pairs else [1, 1, 1, 4])
    data = data.assign(x=x, n=trials, y=rng.binomial(trials, special.expit(log_odds)))
    return Design(kind, data, terms, float(rng.choice([1, 2.5, 2.5])), pairs)


def truth(seed, folder, finer):
    """The reference's answer. Its file is named after the design too, so a changed design is sampled anew."""
    own = design(seed)
    described = [own.data.to_csv(), own.formula, own.fixed, own.pairs, own.terms["a"].scale]
    path = (
        folder / f"{seed}-{hashlib.sha256(repr(described).encode()).hexdigest()[:12]}{'-finer' * finer}.npz"
    )
    if not path.exists():
        X = np.column_stack([np.ones(len(own.data)), own.data["x"]])
        run = {"seed": seed, "draws": 7_200 if finer else 800}
        found = hamiltonian.sampled_logistic(
            own.data["y"], X, list(own.terms.values()), fixed=own.fixed, trials=own.data["n"], **run
        )
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=folder, delete=False) as file:
            np.savez(file, **asdict(found))
        Path(file.name).replace(path)
    with np.load(path) as stored:
        return hamiltonian.Sampled(**stored)


def fit(own, method):
    normal, pairs = qm.Normal(0, own.fixed), [(f"a{i:03d}", f"a{j:03d}") for i, j in own.pairs]
    return qm.fit(
        own.formula,
        own.data,
        family="binomial",
        trials="n",
        priors=qm.Priors(
            intercept=normal, fixed=normal, sd=qm.HalfNormal(own.terms["a"].scale), cor=qm.LKJ(2)
        ),
        structure={"1|a": qm.ICAR(pairs)} if pairs else None,
        method=method,
        tol=TOL,
        progress=False,
    )


def judge(seed, folder, finer, method):
    own, start = design(seed), time.perf_counter()
    outcome = {"seed": seed, "kind": own.kind, "terms": len(own.terms), "rows": len(own.data)}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = fit(own, method)
            mean, sd = found.mean, found.sd
        except qm.DataError as error:
            return outcome | {"verdict": "refused", "worst": str(error)}
        except Exception as error:
            return outcome | {"verdict": "CRASHED", "worst": repr(error)}
    outcome |= {"seconds": time.perf_counter() - start, "fit.error": found.error}
    exact, names = truth(seed, folder, finer), own.names
    noise = np.append(exact.mean_se, exact.sd_se)
    if not (noise.max() < TOL / 2 and exact.rhat < 1.05):
        return outcome | {"verdict": "no reference"}
    gaps = np.abs(np.append((mean[names] - exact.mean) / exact.sd, sd[names] / exact.sd - 1))
    sure = np.maximum(gaps - STANDARD_ERRORS * noise, 0).max()
    warned = any(issubclass(warning.category, qm.AccuracyWarning) for warning in caught)
    which, worst = divmod(gaps.argmax(), len(names))
    return outcome | {
        "verdict": "warned" if warned else "within tol" if sure <= TOL else "OUTSIDE TOL",
        "error": gaps.max(),
        "sure": sure,
        "ratio": sure / found.error,
        "noise": noise.max(),
        "worst": f"{('mean', 'sd')[which]} of {names[worst]}",
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", type=int, default=60)
    parser.add_argument("--first", type=int, default=0, help="the seed of the first design")
    parser.add_argument("--verbose", action="store_true", help="list every design")
    parser.add_argument(
        "--references-only", action="store_true", help="sample the references, and fit nothing"
    )
    parser.add_argument(
        "--cache",
        type=Path,
        default=Path(tempfile.gettempdir(), "quadmix-references"),
        help="the folder of the references; empty it after a change to the sampler",
    )
    parser.add_argument("--finer", action="store_true", help="nine times the draws, for a third of the noise")
    add_sparse_option(parser)
    arguments = parser.parse_args()
    method, outcomes = forced_method(arguments) or "auto", []
    for seed in range(arguments.first, arguments.first + arguments.designs):
        if arguments.references_only:
            exact = truth(seed, arguments.cache, arguments.finer)
            noise = max(exact.mean_se.max(), exact.sd_se.max())
            print(f"{seed}: largest standard error {noise:.3f} sds, R-hat {exact.rhat:.3f}", flush=True)
            continue
        outcomes.append(outcome := judge(seed, arguments.cache, arguments.finer, method))
        if arguments.verbose or outcome["verdict"].isupper():
            shown = (f"{key} {f'{v:.3g}' if isinstance(v, float) else v}" for key, v in outcome.items())
            print(", ".join(shown), flush=True)
    if not outcomes:
        return False
    table = pd.DataFrame(outcomes, columns=["kind", "verdict", "error", "sure", "ratio", "noise"])
    columns = {
        "designs": ("verdict", "size"),
        "median error": ("error", "median"),
        "largest error": ("error", "max"),
        "largest sure error": ("sure", "max"),
        "largest sure error / fit.error": ("ratio", "max"),
        "largest standard error": ("noise", "max"),
    }
    for by in ("verdict", "kind"):
        print(table.groupby(by).agg(**columns).to_markdown(floatfmt=".3g"), end="\n\n")
    return bool(table["verdict"].str.isupper().any())


if __name__ == "__main__":
    sys.exit(main())
