"""Simulation-based calibration: `python benchmarks/calibration.py [NAME...] [--fits 1000]`.

Each round draws the parameters from the priors and a small survey from the model, and fits the survey under
the same priors. If the posterior is right, the truth's rank among the posterior draws is uniform, and an
interval of probability p holds the truth in a share p of the rounds. Ranks test the draws, and coverage tests
the quantiles that the tables report. The simulation uses no code of quadmix.

The fits use the loosest default tolerance, as 1,000 rounds cannot see an error below 0.1 posterior sds.
"""

import argparse
import sys
import time
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from forcing import add_sparse_option, forced_method
from scipy import special, stats
from tabulate import tabulate

import quadmix as qm

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from reference.hamiltonian import icar_root

PROBABILITIES = (0.5, 0.8, 0.95)
DRAWS = 500
TOL = 0.05
FALSE_ALARM = 0.001  # the chance that a right posterior fails any of a scenario's tests
ROWS = 48
AREAS = [f"area{number}" for number in range(10)]
SURVEYED = AREAS[:8]
NEARNESS = pd.DataFrame(0.6 ** np.abs(np.subtract.outer(range(10), range(10))), AREAS, AREAS)
# A map of two rows of five areas.
BORDERS = [(i, i + 1) for i in range(9) if i != 4] + [(i, i + 5) for i in range(5)]
PRIORS = {"intercept": qm.Normal(0, 1), "fixed": qm.Normal(0, 1), "sd": qm.HalfNormal(1)}


@dataclass(frozen=True)
class Scenario:
    """A model with an intercept for each area, and what it has besides."""

    method: str
    fixed: bool = True  # an intercept and a slope in x
    factors: tuple[str, ...] = ()
    slopes: bool = False  # a slope in x for each area, correlated with its intercept
    neighbours: bool = False  # the areas are correlated as NEARNESS says
    family: str = "gaussian"
    on_map: bool = False  # the areas have an ICAR prior on BORDERS

    @property
    def formula(self) -> str:
        terms = ["x" if self.fixed else "0", "(x|area)" if self.slopes else "(1|area)"]
        return "y ~ " + " + ".join(terms + [f"(1|{factor})" for factor in self.factors])


SCENARIOS = {
    "one-group": Scenario("one-group", fixed=False, neighbours=True),
    "mixed-effects": Scenario("mixed-effects"),
    "two-group": Scenario("two-group", factors=("age",), neighbours=True),
    "small-k1": Scenario("small-k1", factors=("age",)),
    "varying-slopes": Scenario("varying-slopes", slopes=True),
    "multi-group": Scenario("multi-group", factors=("age", "educ", "age:educ")),
    "nested": Scenario("multi-group", factors=("area:educ", "area:educ:age")),
    "map": Scenario("multi-group", factors=("age",), on_map=True),
    "binomial-map": Scenario("auto", factors=("age",), family="binomial", on_map=True),
    "binomial-nested": Scenario("auto", factors=("area:educ", "area:educ:age"), family="binomial"),
    "binomial-many-scales": Scenario(
        "auto", factors=("age", "educ", "age:educ", "area:age", "area:educ"), family="binomial"
    ),
    "binomial": Scenario("auto", factors=("age",), family="binomial"),
    "probit": Scenario("auto", factors=("age",), family="probit"),
    "poisson": Scenario("auto", factors=("age",), family="poisson"),
}


def make_census() -> pd.DataFrame:
    """Every cell of the population. The region "other areas" mixes surveyed areas with one that is not."""
    levels = {"area": AREAS, "age": list("abcd"), "educ": list("uvw"), "x": [-1.0, 0.5, 2.0]}
    census = pd.MultiIndex.from_product(levels.values(), names=list(levels)).to_frame(index=False)
    census["n"] = np.random.default_rng(0).integers(1, 100, len(census))
    regions = {AREAS[0]: "a surveyed area", AREAS[8]: "an area outside the survey"}
    return census.assign(region=census["area"].map(regions).fillna("other areas"))


def simulate(
    scenario: Scenario, census: pd.DataFrame, rng: np.random.Generator
) -> tuple[pd.DataFrame, pd.Series, pd.Series]:
    """A survey, the true parameters that are followed, and the true mean of each region."""
    x, area = census["x"].to_numpy(), pd.Index(AREAS).get_indexer(census["area"])
    truth, linear = {}, np.zeros(len(census))
    if scenario.fixed:
        truth["Intercept"], truth["x"] = rng.standard_normal(2)
        linear += truth["Intercept"] + truth["x"] * x

    standard = rng.standard_normal(len(AREAS))
    if scenario.neighbours:
        standard = np.linalg.cholesky(NEARNESS) @ standard
    if scenario.on_map:
        standard = icar_root(BORDERS, len(AREAS)) @ standard[1:]
    sd = truth["sd(1|area)"] = abs(rng.standard_normal())
    truth["1|area[area0]"] = sd * standard[0]
    linear += sd * standard[area]
    if scenario.slopes:
        sd = truth["sd(x|area)"] = abs(rng.standard_normal())
        cor = truth["cor(1,x|area)"] = 2 * rng.beta(2, 2) - 1  # LKJ(2) in two dimensions
        slopes = sd * (cor * standard + np.sqrt(1 - cor**2) * rng.standard_normal(len(AREAS)))
        truth["x|area[area0]"] = slopes[0]
        linear += slopes[area] * x
    for factor in scenario.factors:
        codes = census.groupby(factor.split(":")).ngroup().to_numpy()
        sd = truth[f"sd(1|{factor})"] = abs(rng.standard_normal())
        linear += rng.normal(0, sd, codes.max() + 1)[codes]

    # Areas of unequal size, none of the surveyed ones empty.
    sampled = np.r_[np.arange(len(SURVEYED)), rng.binomial(len(SURVEYED) - 1, 0.3, ROWS - len(SURVEYED))]
    cells_an_area = len(census) // len(AREAS)
    rows = sampled * cells_an_area + rng.integers(cells_an_area, size=ROWS)
    if scenario.family in ("binomial", "probit"):
        mean = special.expit(linear) if scenario.family == "binomial" else special.ndtr(linear)
        y = rng.binomial(1, mean[rows])
    elif scenario.family == "poisson":
        mean = np.exp(linear)
        y = rng.poisson(mean[rows])
    else:
        mean, truth["sigma"] = linear, abs(rng.standard_normal())
        y = rng.normal(mean[rows], truth["sigma"])
    totals = census.assign(total=mean * census["n"]).groupby("region")[["total", "n"]].sum()
    return census.iloc[rows].assign(y=y), pd.Series(truth), totals["total"] / totals["n"]


def priors_of(scenario: Scenario) -> qm.Priors:
    """The priors that `simulate` draws from."""
    given = dict(PRIORS) if scenario.fixed else {"sd": PRIORS["sd"]}
    if scenario.slopes:
        given["cor"] = qm.LKJ(2)
    if scenario.family == "gaussian":
        given["sigma"] = qm.HalfNormal(1)
    return qm.Priors(**given)


def structure_of(scenario: Scenario) -> dict | None:
    if scenario.on_map:
        return {"1|area": qm.ICAR([(AREAS[i], AREAS[j]) for i, j in BORDERS])}
    return {"1|area": qm.Covariance(NEARNESS)} if scenario.neighbours else None


def one_round(
    scenario: Scenario,
    priors: qm.Priors,
    probs: tuple[float, ...],
    census: pd.DataFrame,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """For each quantity, the truth's rank on (0, 1) and whether each interval holds it."""
    survey, parameters, means = simulate(scenario, census, rng)
    while survey["y"].nunique() == 1:  # refused; choosing by the data alone leaves the ranks uniform
        survey, parameters, means = simulate(scenario, census, rng)
    fit = qm.fit(
        scenario.formula,
        survey,
        priors=priors,
        family=qm.Binomial(link="probit") if scenario.family == "probit" else scenario.family,
        structure=structure_of(scenario),
        method=scenario.method,
        tol=TOL,
        progress=False,
    )
    breakdown = {"census": census, "by": "region", "weights": "n"}
    truth = pd.concat([parameters, means])
    draws = [fit.sample(DRAWS, seed=rng), fit.sample_poststratified(**breakdown, draws=DRAWS, seed=rng)]
    below = (pd.concat(draws, axis=1)[truth.index] < truth).sum()
    found = {"rank": (below + rng.random(len(truth))) / (DRAWS + 1)}
    for prob in probs:
        table = pd.concat([fit.table(prob=prob), fit.poststratify(**breakdown, prob=prob)]).loc[truth.index]
        found[prob] = truth.between(table["lower"], table["upper"])
    return pd.DataFrame(found)


def _uniformity(ranks: np.ndarray) -> float:
    """A p-value from two tests: Kolmogorov's sees a shift, and that of the normal scores a wrong spread."""
    squares, expected = np.sum(special.ndtri(ranks) ** 2), stats.chi2(len(ranks))
    spread = 2 * min(expected.cdf(squares), expected.sf(squares))
    return min(1, 2 * min(spread, stats.kstest(ranks, "uniform").pvalue))


def calibrate(
    scenario: Scenario,
    fits: int,
    seed: int = 0,
    probs: tuple[float, ...] = PROBABILITIES,
    priors: qm.Priors | None = None,
) -> tuple[pd.DataFrame, int]:
    """A row for each quantity, and how many rounds gave an `AccuracyWarning`. Those rounds count too.

    Other `priors` than the simulation's show what a wrong posterior looks like.
    """
    census, rounds, warned = make_census(), [], 0
    for number in range(fits):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                rng = np.random.default_rng([seed, number])
                rounds.append(one_round(scenario, priors or priors_of(scenario), probs, census, rng))
            except Exception as error:
                error.add_note(f"In round {number} with seed {seed} of {scenario}.")
                raise
        warned += any(issubclass(warning.category, qm.AccuracyWarning) for warning in caught)

    results = {}
    for name, own in pd.concat(rounds).groupby(level=0, sort=False):
        hits = {prob: int(own[prob].sum()) for prob in probs}
        results[name] = {
            **{f"{prob:.0%}": count / fits for prob, count in hits.items()},
            "uniform p": _uniformity(own["rank"].to_numpy()),
            "coverage p": min(stats.binomtest(count, fits, prob).pvalue for prob, count in hits.items()),
        }
    table = pd.DataFrame.from_dict(results, orient="index")
    bound = FALSE_ALARM / (len(table) * (1 + len(probs)))  # Bonferroni
    return table.assign(passed=(table[["uniform p", "coverage p"]] > bound).all(axis=1)), warned


def _markdown(table: pd.DataFrame) -> str:
    shares = [f"{prob:.0%}" for prob in PROBABILITIES]
    rows = [
        [
            "`" + name.replace("|", "\\|") + "`" if " " not in name else f"Mean of {name}",
            *(f"{row[share]:.1%}" for share in shares),
            f"{row['coverage p']:.2g}",
            f"{row['uniform p']:.2g}",
            "pass" if row["passed"] else "**fail**",
        ]
        for name, row in table.iterrows()
    ]
    headers = ["Quantity", *(f"In {share}" for share in shares), "Least coverage p", "Uniform ranks p", ""]
    return tabulate(rows, headers, "pipe", disable_numparse=True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"default: all of {', '.join(SCENARIOS)}")
    parser.add_argument("--fits", type=int, default=1000, help="rounds for each scenario")
    parser.add_argument("--seed", type=int, default=0)
    add_sparse_option(parser)
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(SCENARIOS):
        parser.error(f"unknown scenarios: {', '.join(sorted(unknown))}")

    passed, method = True, forced_method(arguments)
    for name in arguments.names or SCENARIOS:
        start = time.perf_counter()
        scenario = replace(SCENARIOS[name], method=method or SCENARIOS[name].method)
        table, warned = calibrate(scenario, arguments.fits, arguments.seed)
        passed &= bool(table["passed"].all())
        print(
            f"### {name}\n\n`{SCENARIOS[name].formula}` on {ROWS} simulated rows: {arguments.fits:,} fits in "
            f"{time.perf_counter() - start:.0f} s, {warned} with an accuracy warning.\n\n"
            f"{_markdown(table)}\n",
            flush=True,
        )
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
