"""Write poll.json: NumPyro's posterior for a yes/no model with seven group terms. It uses nothing of quadmix.

pip install numpyro pandas
python tests/sampled/sample_poll.py
"""

import json
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd

DATASETS = Path(__file__).parents[2] / "datasets"
FIXED = ("repvote", "male")
FACTORS = ("state", "eth", "age", "educ", "male:eth", "educ:age", "educ:eth")
COEFFICIENT_SD, SD_SCALE = 2.5, 1.0  # Normal(0, 2.5) coefficients and HalfNormal(1) sds
CHAINS, WARMUP, DRAWS, SEED = 4, 1_000, 10_000, 1


def labels(frame, factor):
    return frame[factor.split(":")].astype(str).agg(":".join, axis=1)


def sample(cells, levels):
    """(chains, draws) of each parameter, under quadmix's names."""
    import jax
    import numpyro
    from numpyro import distributions, infer

    numpyro.enable_x64()
    x = np.column_stack([np.ones(len(cells)), cells[list(FIXED)]])
    codes = {factor: levels[factor].get_indexer(labels(cells, factor)) for factor in FACTORS}

    def model():
        odds = x @ numpyro.sample("b", distributions.Normal(0, COEFFICIENT_SD).expand([x.shape[1]]))
        for factor in FACTORS:
            sd = numpyro.sample(f"sd {factor}", distributions.HalfNormal(SD_SCALE))
            z = numpyro.sample(f"z {factor}", distributions.Normal().expand([len(levels[factor])]))
            odds += (sd * z)[codes[factor]]
        trials, successes = cells["size"].to_numpy(), cells["sum"].to_numpy()
        numpyro.sample("y", distributions.Binomial(trials, logits=odds), obs=successes)

    chains = infer.MCMC(
        infer.NUTS(model, target_accept_prob=0.95),
        num_warmup=WARMUP,
        num_samples=DRAWS,
        num_chains=CHAINS,
        chain_method="sequential",
        progress_bar=False,
    )
    chains.run(jax.random.key(SEED))
    drawn = {name: np.asarray(values) for name, values in chains.get_samples(group_by_chain=True).items()}
    found = {name: drawn["b"][..., j] for j, name in enumerate(("Intercept", *FIXED))}
    for factor in FACTORS:
        sd = found[f"sd(1|{factor})"] = drawn[f"sd {factor}"]
        for j, level in enumerate(levels[factor]):
            found[f"1|{factor}[{level}]"] = sd * drawn[f"z {factor}"][..., j]
    return found, int(chains.get_extra_fields()["diverging"].sum())


def share(cells, drawn):
    """(chains, draws) of the share of yes among the people of some census cells."""
    odds = drawn["Intercept"][..., None] + sum(drawn[x][..., None] * cells[x].to_numpy() for x in FIXED)
    for factor in FACTORS:
        odds += np.stack([drawn[f"1|{factor}[{level}]"] for level in labels(cells, factor)], axis=-1)
    return np.average(1 / (1 + np.exp(-odds)), axis=-1, weights=cells["n"])


def described(draws):
    """The summaries, and the Monte Carlo errors of the mean and the sd, in posterior sds."""
    from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

    squares = ((draws - draws.mean()) / draws.std()) ** 2
    errors = 1 / effective_sample_size(draws), squares.var() / 4 / effective_sample_size(squares)
    values = draws.mean(), draws.std(), *np.quantile(draws, [0.025, 0.5, 0.975]), *np.sqrt(errors)
    return [float(f"{value:.5g}") for value in (*values, split_gelman_rubin(draws))]


if __name__ == "__main__":
    poll, census = (pd.read_csv(DATASETS / f"{name}.csv") for name in ("poll", "census"))
    cells = (
        poll.groupby(["state", "eth", "age", "educ", *FIXED])["support"].agg(["size", "sum"]).reset_index()
    )
    drawn, divergent = sample(cells, {f: pd.Index(labels(cells, f).unique()) for f in FACTORS})
    stored = {
        "formula": " + ".join([f"support ~ {' + '.join(FIXED)}", *(f"(1|{factor})" for factor in FACTORS)]),
        "priors": {"coefficient_sd": COEFFICIENT_SD, "sd_scale": SD_SCALE},
        "run": {"chains": CHAINS, "warmup": WARMUP, "draws": DRAWS, "seed": SEED, "divergent": divergent},
        "versions": {name: version(name) for name in ("numpyro", "jax", "numpy", "pandas")},
        "columns": ["mean", "sd", "lower", "median", "upper", "mean_error", "sd_error", "r_hat"],
        "parameters": {name: described(draws) for name, draws in drawn.items()},
        "states": {state: described(share(own, drawn)) for state, own in census.groupby("state")},
    }
    Path(__file__).with_name("poll.json").write_text(json.dumps(stored) + "\n")
