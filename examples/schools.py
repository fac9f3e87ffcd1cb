"""Estimate the mean score of California's 57 counties from 200 schools, and compare with the known truth."""

import warnings

import pandas as pd

import quadmix as qm

warnings.showwarning = lambda message, *_: print(f"Warning: {message}\n")

sample = qm.datasets.load("schools_sample")
population = qm.datasets.load("schools_population")

fit = qm.fit("api00 ~ meals + ell + stype + (1|county)", sample)
print(fit)
estimates = fit.poststratify(population, by="county", weights="n")

counties = pd.DataFrame(
    {
        "schools sampled": sample["county"].value_counts().reindex(estimates.index, fill_value=0),
        "raw mean": sample.groupby("county")["api00"].mean(),
        "estimate": estimates["mean"],
        "lower": estimates["lower"],
        "upper": estimates["upper"],
        "truth": population.groupby("county")["api00"].mean(),
    }
)
print(f"\n{counties.to_string(float_format='{:.0f}'.format, na_rep='-')}\n")

sampled = counties[counties["schools sampled"] > 0]
print("Root mean square error against the true county means:")
for label, rows, column in [
    ("raw sample means", sampled, "raw mean"),
    ("quadmix", sampled, "estimate"),
    ("quadmix", counties, "estimate"),
]:
    error = ((rows[column] - rows["truth"]) ** 2).mean() ** 0.5
    which = "sampled counties" if rows is sampled else "counties, unsampled ones included"
    print(f"  {error:5.1f}  {label}, {len(rows)} {which}")
held = counties["truth"].between(counties["lower"], counties["upper"]).sum()
print(f"The 95% intervals hold the truth in {held} of {len(counties)} counties.")
