"""How often each score of `qm.compare` orders two models as the true errors of their estimates do.

    python benchmarks/area_scores.py [--samples 30] [--seed 2]
    python benchmarks/area_scores.py --election

Each sample has a new simulated population of 30 areas of unequal size and make-up. Its cells cross the area
with `skewed`, which moves the outcome a little and may decide who responds, and `strong`, which moves the
outcome much and decides nothing. Areas differ in ways that their predictor `z` may explain, and cells in ways
that no model has. Seven models give 21 pairs. A score is "right" on a pair if it prefers the model whose
estimates have the smaller squared error in that sample. Its "loss" is the rmse of its first choice over the
best model's, less one.

"cells" is the sum of whole cells' left-out errors, weighted by population and then squared, with no
correction. With --election, the polls of 1988 are scored against the real result instead.
"""

import argparse
import functools
import itertools
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import expit

import quadmix as qm
from quadmix.results.diagnostics.loo import observed_in

AREAS, LEVELS = 30, 4
MODELS = {
    "areas alone": "(1|area)",
    "skewed": "skewed + (1|area)",
    "strong": "strong + (1|area)",
    "both": "skewed + strong + (1|area)",
    "both and z": "skewed + strong + z + (1|area)",
    "no pooling": "skewed + strong + area",
    "no areas": "skewed + strong",
}
SETS = {"all seven": list(MODELS), "skewed or strong": ["skewed", "strong"]}  # that are compared
SIZES = {"sparse": 600, "dense": 6000}  # respondents, in 480 cells
# How much `skewed` changes the log chance to respond, and the share of the areas' variance that `z` explains
DESIGNS = {"selective": (1.0, 0.7), "selective, idle z": (1.0, 0.0), "random": (0.0, 0.7)}
NOISE = 2.0  # the Gaussian sd, at which a row says about as much as a yes or no does
ELECTION = {
    "manual": "female*black + v_prev + (1|age) + (1|edu) + (1|region) + (1|state)",
    "no past vote": "female*black + (1|age) + (1|edu) + (1|region) + (1|state)",
    "no people": "v_prev + (1|state)",
    "states alone": "(1|state)",
    "no pooling": "female*black + (1|age) + (1|edu) + state",
    "no states": "female*black + (1|age) + (1|edu)",
}


def simulate(family, size, design, rng):
    """A census with each cell's true mean, and a survey of it."""
    selection, explained = DESIGNS[design]
    area, skewed, strong = np.indices((AREAS, LEVELS, LEVELS)).reshape(3, -1)
    steps, (z, rest, tilt) = np.linspace(-1, 1, LEVELS), rng.standard_normal((3, AREAS))
    mix = rng.dirichlet(np.full(LEVELS, 15.0), (2, AREAS))
    people = 1e5 * rng.lognormal(0, 0.7, AREAS)[area] * mix[0, area, skewed] * mix[1, area, strong]
    effects = 0.35 * (np.sqrt(explained) * z + np.sqrt(1 - explained) * rest)
    eta = effects[area] + 0.4 * steps[skewed] + 1.0 * steps[strong] + rng.normal(0, 0.15, len(area))
    labels = {"area": area.astype(str), "skewed": skewed.astype(str), "strong": strong.astype(str)}
    truth = eta if family == "gaussian" else expit(eta)
    census = pd.DataFrame(labels | {"z": z[area], "n": people, "truth": truth})
    chance = people * np.exp(selection * (1 + 0.3 * tilt[area]) * steps[skewed])
    cell = rng.choice(len(census), SIZES[size], p=chance / chance.sum())
    y = rng.normal(truth[cell], NOISE) if family == "gaussian" else rng.binomial(1, truth[cell])
    survey = census.iloc[cell].assign(cell=cell, y=y).reset_index(drop=True)
    # A model with no pooling has no estimate for an area with no respondent.
    return census[census.area.isin(survey.area)], survey


def cell_errors(fit, survey):
    """For each cell that has rows, their mean less its prediction when all of them are left out."""
    record, cells = fit._record, survey.reset_index().groupby("cell", sort=False)
    rows, count, mean = record.rows.take(cells["index"].first().to_numpy()), cells.size(), cells.y.mean()
    if rows.trials is None:
        rows = replace(rows, y=mean.to_numpy(), weights=count.to_numpy(float))
    else:
        rows = replace(rows, y=cells.y.sum().to_numpy(float), trials=count.to_numpy(float))
    return mean - record.posterior.left_out_means(observed_in(record, rows))[0]


def area_means(values, census, by):
    areas = census.loc[values.index, by] if by else np.full(len(values), "all")
    people = census.n[values.index]
    return (values * people).groupby(areas).sum() / people.groupby(areas).sum()


def judged(table, truth):
    """For each score, lowest first, its share of pairs in the true order and its loss, in percent."""
    scores = {"elpd": -table.elpd, "cells": table.cells, "area_rmse": table.area_rmse}
    pairs, found = np.triu_indices(len(truth), 1), {}
    for name, score in scores.items():
        signs = [
            np.sign(np.subtract.outer(*[own[truth.index].to_numpy()] * 2))[pairs] for own in (score, truth)
        ]
        found[f"right: {name}"] = 100 * np.mean(signs[0] == signs[1])
        found[f"loss: {name}"] = 100 * (truth[score.idxmin()] / truth.min() - 1)
    found["right: gain"] = found["right: area_rmse"] - found["right: elpd"]
    # The true difference, in the units in which the table's is linear in the estimated squares
    first, others = table.index[0], table.iloc[1:]
    true_diff = (truth[others.index] ** 2 - truth[first] ** 2) / (others.area_rmse + table.area_rmse[first])
    found["check: within 2 se"] = 100 * np.mean(abs(others.area_diff - true_diff) <= 2 * others.area_se_diff)
    found["check: level"] = 100 * table.area_rmse[first] / truth[first]
    return found


def one_sample(family, size, design, rng):
    census, survey = simulate(family, size, design, rng)
    fits = {name: qm.fit(f"y ~ {right}", survey, family=family, tol=0.05) for name, right in MODELS.items()}
    for fit in fits.values():
        fit.loo = functools.cache(fit.loo)  # it serves four comparisons
    errors = {name: cell_errors(fit, survey) for name, fit in fits.items()}
    estimates = {name: fit.poststratify(census, by="area", weights="n") for name, fit in fits.items()}
    misses = pd.DataFrame(
        {name: own["mean"] - area_means(census.truth, census, "area") for name, own in estimates.items()}
    )
    people = census.groupby("area").n.sum()
    truths = {"area": np.sqrt((misses**2).mean()), None: abs(people @ misses / people.sum())}
    for (by, truth), (models, names) in itertools.product(truths.items(), SETS.items()):
        table = qm.compare({name: fits[name] for name in names}, census=census, by=by, weights="n")
        table["cells"] = pd.Series({k: (area_means(errors[k], census, by) ** 2).mean() for k in names})
        yield {"estimates": "areas" if by else "nation", "models": models} | judged(table, truth[names])


def study(samples, seed):
    scenarios = list(itertools.product(("gaussian", "binomial"), SIZES, DESIGNS))
    for sample, (number, (family, size, design)) in itertools.product(range(samples), enumerate(scenarios)):
        for scores in one_sample(family, size, design, np.random.default_rng([seed, number, sample])):
            yield {"family": family, "cells": size, "design": design} | scores


def report(found):
    """Means over the samples, each with its Monte Carlo standard error."""
    # One estimate's true error can be next to zero, so a mean of ratios to it says nothing.
    ratios = found.filter(regex="loss|level").columns
    means = found.assign(**{name: found[name].where(found.estimates == "areas") for name in ratios})
    for keys in (["family", "cells", "design"], ["family"], ["cells"], ["design"], []):
        groups = means.groupby(["models", "estimates", *keys])[sorted(found.filter(like=":").columns)]
        table = groups.mean().map("{:.1f}".format) + groups.sem().map(" ±{:.1f}".format)
        print(table.to_string(), end="\n\n")
    print(
        found.groupby(["models", "estimates", "cells"])["check: level"]
        .quantile([0.1, 0.5, 0.9])
        .unstack()
        .round()
    )


def election():
    states = qm.datasets.load("election88_states")
    polls = qm.datasets.load("election88_polls").dropna(subset="bush").merge(states, on="state")
    census, result = (
        qm.datasets.load("election88_census").merge(states, on="state"),
        states.set_index("state"),
    )
    for name, poll in {"last poll": polls[polls.survey == "9158"], "all polls": polls}.items():
        sampled = census[census.state.isin(poll.state)]
        fits = {name: qm.fit(f"bush ~ {right}", poll, family="binomial") for name, right in ELECTION.items()}
        table = qm.compare(fits, census=sampled, by="state", weights="N")
        for model, fit in fits.items():
            misses = fit.poststratify(sampled, by="state", weights="N")["mean"] - result.bush_share
            table.loc[model, "real rmse"] = np.sqrt((misses**2).mean())
        shown = table.filter(regex="area|real") * 100
        print(name, shown.join(table[["elpd_diff", "se_diff"]]).round(1).to_string(), sep="\n", end="\n\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--samples", type=int, default=30, help="of each of the 12 scenarios")
    parser.add_argument("--seed", type=int, default=2)
    parser.add_argument("--election", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore", qm.QuadmixWarning)  # models that are poor on purpose draw some
    if options.election:
        election()
    else:
        report(pd.DataFrame(study(options.samples, options.seed)))


if __name__ == "__main__":
    main()
