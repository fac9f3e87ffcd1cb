"""The polls of 1988 against each state's real result: `python benchmarks/real_polls.py`.

A cell of the table has the mean absolute error in points, and how many 95% intervals hold the result.
"""

import warnings

import pandas as pd

import quadmix as qm

FORMULA = "bush ~ female*black + v_prev + (1|age) + (1|edu) + (1|region) + (1|state)"


def score(table, result):
    result = result[table.index]
    error = 100 * (table["mean"] - result).abs().mean()
    return f"{error:.1f} ({result.between(table['lower'], table['upper']).sum()})"


def scores(formula, poll, census, result, national):
    """For raw means, MRP and calibrated MRP, each without and with the poll's `weight`."""
    outcome = formula.split("~")[0].strip()
    found = {"Respondents": f"{poll[outcome].count():,}"}
    for weights, label in [(None, ""), ("weight", ", weighted")]:
        raw = qm.direct(poll, outcome, by="state", weights=weights)
        raw = raw.assign(lower=raw["mean"] - 1.96 * raw["se"], upper=raw["mean"] + 1.96 * raw["se"])
        found[f"Raw means{label}"] = score(raw, result)
        fit = qm.fit(formula, poll, family="binomial", survey_weights=weights, progress=False)
        for name, model in {"MRP": fit, "Calibrated": fit.calibrate(census, national, weights="N")}.items():
            found[name + label] = score(model.poststratify(census, by="state", weights="N"), result)
    return found


def main():
    warnings.simplefilter("ignore", qm.DataWarning)  # the undecided, and the two states with no poll
    states = qm.datasets.load("election88_states")
    polls = qm.datasets.load("election88_polls").merge(states)
    census = qm.datasets.load("election88_census").merge(states)
    result = states.set_index("state")["bush_share"]
    national = (census["N"] * census["bush_share"]).sum() / census["N"].sum()
    samples = {"Last poll": polls[polls["survey"] == "9158"], "All polls": polls}
    table = {name: scores(FORMULA, poll, census, result, national) for name, poll in samples.items()}
    print(pd.DataFrame(table).to_markdown())
    earlier = 100 * (states["v_prev"] - states["bush_share"]).abs().mean()
    print(f"\nThe national result is {national:.1%}. The earlier vote alone misses by {earlier:.1f} points.")


if __name__ == "__main__":
    main()
