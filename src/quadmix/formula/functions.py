"""The functions that a formula may apply row by row, and advice on those that it may not."""

import ast
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from quadmix.formula import limits

CONSTANTS = {"np.pi": np.pi, "np.e": np.e, "np.inf": np.inf}
R_CONSTANTS = {"Inf": "np.inf", "pi": "np.pi"}  # these are also names that columns have

# The functions that are another spelling of an operator.
ARITHMETIC: dict[str, type[ast.operator]] = {
    "add": ast.Add,
    "subtract": ast.Sub,
    "multiply": ast.Mult,
    "divide": ast.Div,
    "power": ast.Pow,
}
_ONE_ARGUMENT = (
    *("log", "log2", "log10", "log1p", "exp", "exp2", "expm1", "sqrt", "cbrt", "square", "reciprocal"),
    *("abs", "absolute", "sign", "floor", "ceil", "trunc", "rint", "deg2rad", "radians", "logical_not"),
    *("sin", "cos", "tan", "arcsin", "arccos", "arctan", "sinh", "cosh", "tanh"),
    *("arcsinh", "arccosh", "arctanh"),
)
_TWO_ARGUMENTS = (*ARITHMETIC, "minimum", "maximum", "mod", "hypot", "arctan2", "logical_and", "logical_or")
CHOICES = ("ifelse", "where", "np.where", "numpy.where")  # they choose among labels as well as numbers


def _round(x: Any, decimals: float = 0, *, digits: float | None = None) -> Any:
    return np.round(x, int(np.clip(decimals if digits is None else digits, -300, 300)))


def _log(x: Any, base: Any = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _parallel(plain: np.ufunc, skipping: np.ufunc, first: Any, /, *others: Any, na_rm: Any = False) -> Any:
    return reduce(skipping if na_rm else plain, others, first)


def _probability(cdf: str, log_cdf: str, z: Any, lower_tail: Any, log_p: Any) -> Any:
    """The distribution function of a symmetric distribution, by its names in scipy.special."""
    from scipy import special

    return getattr(special, log_cdf if log_p else cdf)(z if lower_tail else -z)


def _positive(scale: Any) -> Any:
    return np.where(scale > 0, scale, np.nan)


def _plogis(q: Any, location: Any = 0, scale: Any = 1, lower_tail: Any = True, log_p: Any = False) -> Any:
    return _probability("expit", "log_expit", (q - location) / _positive(scale), lower_tail, log_p)


def _pnorm(q: Any, mean: Any = 0, sd: Any = 1, lower_tail: Any = True, log_p: Any = False) -> Any:
    return _probability("ndtr", "log_ndtr", (q - mean) / _positive(sd), lower_tail, log_p)


def _qlogis(p: Any, location: Any = 0, scale: Any = 1, lower_tail: Any = True, log_p: Any = False) -> Any:
    from scipy.special import logit

    z = p - np.log(-np.expm1(p)) if log_p else logit(p)
    return location + _positive(scale) * (z if lower_tail else -z)


def _qnorm(p: Any, mean: Any = 0, sd: Any = 1, lower_tail: Any = True, log_p: Any = False) -> Any:
    from scipy.special import ndtri, ndtri_exp

    z = ndtri_exp(p) if log_p else ndtri(p)
    return mean + _positive(sd) * (z if lower_tail else -z)


def sequence(start: float, to: float, by: float | None = None, length_out: int | None = None) -> list[float]:
    """R's seq(from, to, by) and seq(from, to, length.out=)."""
    if length_out is None:
        by = np.copysign(1, to - start) if by is None else by
        length_out = int(np.floor((to - start) / by + 1e-10)) + 1  # R's allowance for rounding
    elif by is not None:
        raise ValueError("seq() takes by= or length.out=, not both")
    if not 1 <= length_out <= limits.SEQUENCE:
        raise ValueError(f"seq() must give from 1 to {limits.SEQUENCE:,} values")
    values = np.linspace(start, to, length_out) if by is None else start + by * np.arange(length_out)
    return list(values.clip(min(start, to), max(start, to)).tolist())


def _clip(x: Any, a_min: Any, a_max: Any) -> Any:
    return np.clip(x, a_min, a_max)


_NUMPY: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in (*_ONE_ARGUMENT, *_TWO_ARGUMENTS)},
    **{"round": _round, "clip": _clip},
}
ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{prefix + name: function for prefix in ("", "np.", "numpy.") for name, function in _NUMPY.items()},
    **{"pmin": partial(_parallel, np.minimum, np.fmin), "pmax": partial(_parallel, np.maximum, np.fmax)},
    **{"qlogis": _qlogis, "plogis": _plogis, "qnorm": _qnorm, "pnorm": _pnorm, "log": _log},
    **{"as.numeric": np.positive, "as.double": np.positive, "as.integer": np.trunc, "ceiling": np.ceil},
    **{"asinh": np.arcsinh, "acosh": np.arccosh, "atanh": np.arctanh, "atan2": np.arctan2},
    **{"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "exp10": lambda x: 10.0**x},
}

_ADVICE = {
    "mean std sd var median min max sum quantile nanmean nanstd average zscore": (
        "A summary of a column would be computed afresh on new rows. Use center(x) or scale(x), which "
        "remember the data of the fit, or write the number itself."
    ),
    "lag shift diff cumsum rank": "It depends on the other rows. Compute it as a column of the data.",
    "s": "A smooth is a term of its own, as in y ~ s(x). For a curve in each group, write s(x, by=g).",
    "t2 te ti gp ns": "For a smooth curve write s(x), or a spline with no penalty such as bs(x, df=5).",
    "mo ar arma": "For ordered levels use (1|x) with structure={'1|x': quadmix.RandomWalk()}.",
    "gr": "Write (1|g), and give a known covariance as structure={'1|g': quadmix.Covariance(K)}.",
    "car sar": "Write (1|area) with structure={'1|area': quadmix.ICAR(neighbours)}.",
    "mm": "Multiple membership stands alone after a bar, as in (1|mm(a, b)).",
    "mmc": "A slope has one value for each row, which all its members share: (x|mm(a, b)).",
    "me mi": "Measurement error in predictors is not modelled. For known errors of the outcome, pass se=.",
    "cbind mvbind": "There is one outcome. cbind(yes, no) is the whole left side, with family='binomial'.",
    "offset": "An offset is a term of its own among the fixed effects: y ~ x + offset(z).",
    "logit": "Write qlogis(p).",
    "expit invlogit inv_logit": "Write plogis(x).",
    "na isna isnull isnan": "Rows with a missing value are dropped first. Fill them in beforehand.",
    "character droplevels": "Write factor(x), which has only the levels that occur.",
    "paste paste0": "Write interaction(a, b).",
    "ordered": "Write C(f, contr.poly) for polynomial contrasts.",
    "astype": "Convert the column in the data, with pandas.to_numeric.",
}


def advice(function: str) -> str:
    """What to write in place of a function that R, brms or pandas users may try; empty if unknown."""
    last = function.rpartition(".")[2]
    return next((text for names, text in _ADVICE.items() if last in names.split()), "")
