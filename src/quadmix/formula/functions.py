"""The functions that a formula may apply row by row, and advice on those that it may not."""

from collections.abc import Callable
from typing import Any

import numpy as np

CONSTANTS = {"np.pi": np.pi, "np.e": np.e, "np.inf": np.inf}

_ONE_ARGUMENT = (
    *("log", "log2", "log10", "log1p", "exp", "exp2", "expm1", "sqrt", "cbrt", "square", "reciprocal"),
    *("abs", "absolute", "sign", "floor", "ceil", "trunc", "rint", "deg2rad", "radians", "logical_not"),
    *("sin", "cos", "tan", "arcsin", "arccos", "arctan", "sinh", "cosh", "tanh"),
    *("arcsinh", "arccosh", "arctanh"),
)
_TWO_ARGUMENTS = (
    *("minimum", "maximum", "power", "mod", "hypot", "arctan2", "logical_and", "logical_or"),
    *("add", "subtract", "multiply", "divide"),
)


def _round(x: Any, decimals: float = 0) -> Any:
    return np.round(x, int(np.clip(decimals, -300, 300)))


def _where(condition: Any, yes: Any, no: Any) -> Any:
    return np.where(condition, yes, no)


def _clip(x: Any, a_min: Any, a_max: Any) -> Any:
    return np.clip(x, a_min, a_max)


_NUMPY: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in (*_ONE_ARGUMENT, *_TWO_ARGUMENTS)},
    **{"round": _round, "where": _where, "clip": _clip},
}
ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{prefix + name: function for prefix in ("", "np.", "numpy.") for name, function in _NUMPY.items()},
    **{"ifelse": _where, "pmin": np.minimum, "pmax": np.maximum, "ceiling": np.ceil},
    **{"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "exp10": lambda x: 10.0**x},
}

_ADVICE = {
    "mean std sd var median min max sum quantile nanmean nanstd average zscore": (
        "A summary of a column would be computed afresh on new rows. Use center(x) or scale(x), which "
        "remember the data of the fit, or write the number itself."
    ),
    "lag shift diff cumsum rank": "It depends on the other rows. Compute it as a column of the data.",
    "s t2 te ti gp ns": (
        "For a smooth curve use a spline such as bs(x, df=5), or a group term (1|x) with "
        "structure={'1|x': quadmix.RandomWalk()}."
    ),
    "mo ar arma": "For ordered levels use (1|x) with structure={'1|x': quadmix.RandomWalk()}.",
    "gr": "Write (1|g), and give a known covariance as structure={'1|g': quadmix.Covariance(K)}.",
    "car sar": "Write (1|area) with structure={'1|area': quadmix.ICAR(neighbours)}.",
    "mm": "For multiple membership, pass the matrix of weights as a group to quadmix.fit_matrices.",
    "me mi": "Measurement error in predictors is not modelled. For known errors of the outcome, pass se=.",
    "cbind mvbind": "There is one outcome. cbind(yes, no) is the whole left side, with family='binomial'.",
    "offset": "An offset is a term of its own among the fixed effects: y ~ x + offset(z).",
    "relevel": "Choose the baseline with C(f, Treatment('level')).",
    "interaction": "Write a:b.",
    "ordered": "Write C(f, contr.poly) for polynomial contrasts.",
    "numeric integer astype": "Convert the column in the data, with pandas.to_numeric.",
}


def advice(function: str) -> str:
    """What to write in place of a function that R, brms or pandas users may try; empty if unknown."""
    last = function.rpartition(".")[2]
    return next((text for names, text in _ADVICE.items() if last in names.split()), "")
