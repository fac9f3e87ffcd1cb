"""The example data."""

from pathlib import Path

import pandas as pd

from quadmix.errors import DataError

__all__ = ["load"]

_NAMES = ("schools_sample", "schools_population", "sleepstudy", "poll", "census")


def load(name: str) -> pd.DataFrame:
    """Load an example data set.

    Parameters
    ----------
    name : str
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
    pandas.DataFrame
        A new frame on each call.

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
    return pd.read_csv(folder / f"{name}.csv")
