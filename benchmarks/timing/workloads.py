"""Simulated data for the benchmarks, each set drawn from a fixed seed."""

from collections.abc import Iterator

import numpy as np
import pandas as pd


def _labels(prefix, levels):
    """Labels of unequal lengths, as real names are. They sort in the order of their numbers."""
    return np.array([f"{prefix}{i:05d}{'abcdef'[: i * 3 % 7]}" for i in range(levels)], dtype=object)


def _factor(rng, n, prefix, levels, skew):
    """Each row's label and code. Every level occurs, and `skew` makes their sizes unequal."""
    share = np.exp(skew * rng.standard_normal(levels))
    codes = rng.choice(levels, n, p=share / share.sum())
    codes[:levels] = rng.permutation(levels)
    return _labels(prefix, levels)[codes], codes


def opinion(n=5_000, seed=1) -> pd.DataFrame:
    """An opinion poll: 50 states and four demographic factors."""
    rng = np.random.default_rng(seed)
    frame, score = {}, np.full(n, 2.5)
    factors = [("state", 50, 1, 0.2), ("eth", 4, 1, 0.3), ("age", 6, 0.2, 0.2), ("educ", 5, 0.5, 0.3)]
    for name, levels, skew, sd in factors:
        frame[name], codes = _factor(rng, n, name, levels, skew)
        score += rng.normal(0, sd, levels)[codes]
        if name == "state":
            frame["repvote"] = rng.uniform(0.3, 0.7, levels)[codes]
    frame["male"] = rng.integers(0, 2, n) - 0.5
    frame["score"] = score + 3 * (frame["repvote"] - 0.5) + 0.3 * frame["male"] + rng.normal(0, 1.9, n)
    return pd.DataFrame(frame)


def symptoms(n=135_501, cities=351, seed=2) -> pd.DataFrame:
    """A symptom survey: many answers, from cities of very unequal size."""
    rng = np.random.default_rng(seed)
    city, c = _factor(rng, n, "city", cities, 1.5)
    age, a = _factor(rng, n, "age", 8, 0.5)
    density = rng.standard_normal(cities)[c]
    y = rng.normal(0, 0.15, cities)[c] + rng.normal(0, 0.2, 8)[a] + 0.05 * density + rng.standard_normal(n)
    return pd.DataFrame({"y": y, "age": age, "density": density, "city": city})


def growth(rats=100, weeks=20, seed=3) -> pd.DataFrame:
    """Growth curves: an intercept and a slope for each rat, centred at zero."""
    rng = np.random.default_rng(seed)
    r = np.repeat(np.arange(rats), weeks)
    week = np.tile(np.arange(weeks) - (weeks - 1) / 2, rats)
    y = rng.normal(0, 2, rats)[r] + rng.normal(0, 0.5, rats)[r] * week + rng.standard_normal(r.size)
    return pd.DataFrame({"y": y, "week": week, "rat": _labels("rat", rats)[r]})


def crossed(n=200_000, small=12, large=20_000, seed=4) -> pd.DataFrame:
    """Two crossed factors, one with far fewer levels than the other."""
    rng = np.random.default_rng(seed)
    a, i = _factor(rng, n, "a", small, 0.5)
    b, j = _factor(rng, n, "b", large, 0.7)
    y = rng.normal(0, 0.5, small)[i] + rng.normal(0, 0.8, large)[j] + rng.standard_normal(n)
    return pd.DataFrame({"y": y, "a": a, "b": b})


def dense(n=10_000, k=1_000, seed=5) -> tuple[np.ndarray, np.ndarray]:
    """One group of dense predictors: y and X."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, k))
    return X @ rng.standard_normal(k) + rng.standard_normal(n), X


def growth_with_gaps(rats=100, seed=6) -> pd.DataFrame:
    """`growth` with a fifth of the rows removed at random, so that the rats' designs differ."""
    return growth(rats).sample(frac=0.8, random_state=seed).sort_index(ignore_index=True)


def three_crossed(n, large, seed=7) -> pd.DataFrame:
    """`crossed` with a third factor of eight levels."""
    rng = np.random.default_rng(seed)
    frame = crossed(n, large=large)
    c, k = _factor(rng, n, "c", 8, 0.5)
    return frame.assign(c=c, y=frame["y"] + rng.normal(0, 0.5, 8)[k])


def yes_no_poll(n=5_000, seed=8) -> pd.DataFrame:
    """The respondents of `opinion`, asked a yes/no question."""
    rng = np.random.default_rng(seed)
    poll = opinion(n).drop(columns="score")
    log_odds = 2 * (poll["repvote"] - 0.5) + 0.3 * poll["male"]
    for name, sd in [("state", 0.2), ("eth", 0.4), ("age", 0.2), ("educ", 0.3)]:
        codes, levels = pd.factorize(poll[name], sort=True)
        log_odds += rng.normal(0, sd, len(levels))[codes]
    return poll.assign(support=(rng.logistic(size=n) < log_odds).astype(int))


def counted(poll: pd.DataFrame) -> pd.DataFrame:
    """The distinct cells of `yes_no_poll`, with their counts of yes and no."""
    cells = poll.assign(no=1 - poll["support"]).rename(columns={"support": "yes"})
    return cells.groupby(list(poll.columns.drop("support")), as_index=False).sum()


def poll_census(poll: pd.DataFrame, seed=9) -> pd.DataFrame:
    """The poll's 12,000 combinations of state, ethnicity, age, education and sex, with counts."""
    census = poll[["state", "repvote"]].drop_duplicates()
    for name in ["eth", "age", "educ", "male"]:
        census = census.merge(poll[[name]].drop_duplicates(), how="cross")
    return census.assign(n=np.random.default_rng(seed).integers(1, 5_000, len(census)))


def city_census(survey: pd.DataFrame, cells: int, seed=10) -> pd.DataFrame:
    """Cells in no order, spread over the cities and ages of `symptoms`, with counts."""
    rng = np.random.default_rng(seed)
    cities = survey[["city", "density"]].drop_duplicates()
    census = cities.iloc[rng.permutation(cells) % len(cities)].reset_index(drop=True)
    ages = np.unique(survey["age"].to_numpy(dtype=object))
    return census.assign(age=rng.choice(ages, cells), n=rng.integers(1, 500, cells))


def symptom_partitions(count: int, rows: int, cities=3_000, seed=11) -> Iterator[pd.DataFrame]:
    """A survey like `symptoms`, too large to hold, one partition at a time."""
    rng = np.random.default_rng(seed)
    density, by_city, by_age = rng.standard_normal(cities), rng.normal(0, 0.15, cities), rng.normal(0, 0.2, 8)
    for _ in range(count):
        city, c = _factor(rng, rows, "city", cities, 1.5)
        age, a = _factor(rng, rows, "age", 8, 0.5)
        y = by_city[c] + by_age[a] + 0.05 * density[c] + rng.standard_normal(rows)
        yield pd.DataFrame({"y": y, "age": age, "density": density[c], "city": city})
