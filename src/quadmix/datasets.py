"""The example data."""

import json
from pathlib import Path
from typing import Any, Literal, overload

import pandas as pd

from quadmix.errors import DataError

__all__ = ["load"]

_ELECTION = ("election88_polls", "election88_census", "election88_states", "us_states")
_NAMES = (*_ELECTION, "schools_sample", "schools_population", "sleepstudy", "poll", "census")


@overload
def load(name: Literal["us_states"]) -> dict[str, Any]: ...  # type: ignore[overload-overlap]


@overload
def load(name: str) -> pd.DataFrame: ...


def load(name: str) -> pd.DataFrame | dict[str, Any]:
    """Load an example data set.

    Parameters
    ----------
    name : str
        ``"election88_polls"``
            13,544 answers to polls by CBS News and the New York Times before the US election of 1988.
        ``"election88_census"``
            The US Census's adults by state, sex, race, age and education, with each cell's count in ``N``.
        ``"election88_states"``
            Each state's region, earlier vote, real result and electors. Gelman and Hill prepared all three.
        ``"us_states"``
            A map of the states, as GeoJSON (US Census Bureau, through Michael Bostock's us-atlas).
        ``"schools_sample"``
            200 California schools drawn at random (``apisrs`` in R's survey package).
        ``"schools_population"``
            All 6,194 schools, with their true scores (``apipop`` in the same package).
        ``"sleepstudy"``
            Reaction times of 18 people over 10 days (Belenky et al., 2003; from R's lme4).
        ``"poll"``
            A simulated opinion poll, with a numeric ``score`` and a yes/no ``support``.
        ``"census"``
            The simulated population of that poll, with each cell's count in ``n``.

    Returns
    -------
    pandas.DataFrame or dict
        A new frame on each call, or for the map a new dict.

    Examples
    --------
    >>> import quadmix as qm
    >>> qm.datasets.load("sleepstudy").head(2)
       Reaction  Days  Subject
    0  249.5600     0      308
    1  258.7047     1      308
    """
    if name not in _NAMES:
        raise DataError(f"There is no example data set {name!r}. Choose from: {', '.join(_NAMES)}.")
    package = Path(__file__).parent
    # A wheel holds the files inside the package; a clone keeps them at its top.
    folder = package / "_data" if (package / "_data").is_dir() else package.parents[1] / "datasets"
    if name == "us_states":
        return dict(json.loads((folder / f"{name}.geojson").read_bytes()))
    return pd.read_csv(folder / f"{name}.csv")
