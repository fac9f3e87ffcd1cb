"""The left side of a formula as a transformation that can be undone.

Logs, roots, powers and Box-Cox transformations, with any shift and units, all have one form:

    left side = outer.slope · u + outer.shift,  u = g(w),  w = inner.slope · y + inner.shift,

where g is a power, or at power 0 the log. Under a Gaussian model u is normal.
"""

import ast
import math
from typing import NamedTuple

import numpy as np
import scipy

from quadmix.arrays import Floats
from quadmix.design.coding.encoder import Encoder
from quadmix.design.coding.evaluation import literal
from quadmix.formula.expressions import function_of, parse_expression
from quadmix.formula.functions import ARITHMETIC
from quadmix.results.record import Record

# Stands for an infinite outcome, so that sums and differences stay defined.
HUGE = 1e120
_POWERS = {"sqrt": 0.5, "square": 2.0, "reciprocal": -1.0}
_LOG_BASES = {"log": math.e, "log2": 2.0, "log10": 10.0}


class Line(NamedTuple):
    slope: float = 1.0
    shift: float = 0.0

    def then(self, slope: float, shift: float) -> "Line":
        return Line(slope * self.slope, slope * self.shift + shift)

    def undo(self, values: Floats) -> Floats:
        return values if self == (1, 0) else (values - self.shift) / self.slope


class Transformation(NamedTuple):
    """A strictly monotone function of `base`."""

    base: str  # the innermost expression that is not understood further: at best a column
    inner: Line = Line()
    power: float = 1.0
    outer: Line = Line()
    signed: bool = False  # g(−w) = −g(w), as for a cube root; otherwise a power needs w ≥ 0

    @property
    def is_bounded(self) -> bool:
        """Whether only a positive u has an outcome."""
        return self.power not in (0, 1) and not self.signed

    def outcomes(self, u: Floats) -> Floats:
        """y, overwriting u. A u that no outcome gives is taken to the nearest end of the outcomes' range."""
        with np.errstate(divide="ignore"):
            if self.power == 0:
                _exponentiate(u)
            elif self.is_bounded:
                u[u < 0] = 0.0
                if self.power == 0.5:
                    u *= u
                else:  # several times faster than a power, in single precision
                    np.log(u, out=u)
                    u /= self.power
                    _exponentiate(u)
            elif self.power != 1:
                np.copysign(np.abs(u) ** (1 / self.power), u, out=u)
        return self.inner.undo(u)

    def undo(self, left: Floats) -> Floats:
        """y, from values of the left side."""
        return self.outcomes(np.array(self.outer.undo(left)))

    def log_jacobian(self, left: Floats) -> Floats:
        """log |d left side / dy|, from values of the left side. It is not finite at the foot of a power."""
        u, constant = self.outer.undo(left), math.log(abs(self.outer.slope * self.inner.slope))
        if self.power in (0, 1):
            return constant - (1 - self.power) * u
        # Undoing the shift leaves rounding where u was exactly zero.
        size = np.where(np.abs(u) > 1e-15 * abs(self.outer.shift / self.outer.slope), np.abs(u), 0.0)
        with np.errstate(divide="ignore"):
            logs: Floats = constant + math.log(abs(self.power)) + (1 - 1 / self.power) * np.log(size)
        return logs


def _exponentiate(logs: Floats) -> None:
    logs[logs > math.log(HUGE)] = math.log(HUGE)
    np.exp(logs, out=logs)


def transformation_of(record: Record) -> Transformation:
    """The transformation on the left side of a fit with one numeric outcome."""
    encoder = record.encoder
    if not isinstance(encoder, Encoder):
        return Transformation(record.outcome)
    expression = parse_expression(encoder.response.outcomes[0])
    found = _read(expression.tree, encoder)
    if found.is_bounded and record.rows is not None and record.rows.y is not None:
        u = found.outer.undo(record.rows.y)
        if u.min() < -1e-12 * np.abs(u).max():  # 1 / y, with y on both sides of its pole
            return Transformation(expression.text)
    return found


def _read(node: ast.expr, encoder: Encoder) -> Transformation:
    match node:
        case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
            found = _scaled(_read(operand, encoder), -1.0 if isinstance(sign, ast.USub) else 1.0, 0.0)
        case ast.BinOp(left, operator, right):
            found = _arithmetic(left, operator, right, encoder)
        case ast.Call(args=[_, *_]):
            found = _call(node, encoder)
        case _:
            found = None
    return Transformation(ast.unparse(node)) if found is None else found


def _arithmetic(
    left: ast.expr, operator: ast.operator, right: ast.expr, encoder: Encoder
) -> Transformation | None:
    match _number(left, encoder), operator, _number(right, encoder):
        case (None, ast.Add(), float(c)):
            return _scaled(_read(left, encoder), 1.0, c)
        case (None, ast.Sub(), float(c)):
            return _scaled(_read(left, encoder), 1.0, -c)
        case (None, ast.Mult(), float(c)):
            return _scaled(_read(left, encoder), c, 0.0)
        case (None, ast.Div(), float(c)) if c:
            return _scaled(_read(left, encoder), 1 / c, 0.0)
        case (None, ast.Pow(), float(c)) if c:
            return _raised(left, c, encoder, signed=c > 1 and c % 2 == 1)
        case (float(), ast.Add() | ast.Mult(), None):
            return _arithmetic(right, operator, left, encoder)
        case (float(c), ast.Sub(), None):
            return _scaled(_read(right, encoder), -1.0, c)
        case (float(c), ast.Div(), None):
            return _scaled(_raised(right, -1.0, encoder), c, 0.0)
    return None


def _call(node: ast.Call, encoder: Encoder) -> Transformation | None:
    name, first = _function(node, encoder), node.args[0]
    if name in ("center", "scale", "standardize"):
        state = encoder.states[ast.unparse(node)]
        return _scaled(_read(first, encoder), 1 / state["scale"], -state["center"] / state["scale"])
    others = [*node.args[1:], *(keyword.value for keyword in node.keywords)]
    if name in ARITHMETIC and len(others) == 1:
        return _arithmetic(first, ARITHMETIC[name](), others[0], encoder)
    if name in ("log1p", "boxcox1p"):
        name, first = name.removesuffix("1p"), ast.BinOp(first, ast.Add(), ast.Constant(1))
    match name, [_number(other, encoder) for other in others]:
        case ("I" | "as.numeric" | "as.double", []):
            return _read(first, encoder)
        case ("cbrt", []):
            return _raised(first, 1 / 3, encoder, signed=True)
        case (_, []) if name in _POWERS:
            return _raised(first, _POWERS[name], encoder)
        case (_, []) if name in _LOG_BASES:
            return _scaled(_raised(first, 0.0, encoder), 1 / math.log(_LOG_BASES[name]), 0.0)
        case ("log", [float(base)]):
            return _scaled(_raised(first, 0.0, encoder), 1 / math.log(base), 0.0)
        case ("boxcox", [float(power)]):
            raised = _raised(first, power, encoder)
            return _scaled(raised, 1 / power, -1 / power) if power else raised
    return None


def _function(node: ast.Call, encoder: Encoder) -> str:
    """The function's plain name. One from `context` is known only if it is NumPy's or SciPy's own."""
    name = function_of(node) or ""
    if name not in encoder.functions:
        return name.removeprefix("np.").removeprefix("numpy.")
    own = (encoder.context or {}).get(name)
    plain = str(getattr(own, "__name__", ""))
    if plain == "boxcox" and own is scipy.stats.boxcox:
        return plain
    is_stock = isinstance(own, np.ufunc) and own in (getattr(m, plain, None) for m in (np, scipy.special))
    return plain if is_stock else ""


def _number(node: ast.expr, encoder: Encoder) -> float | None:
    """The value of an expression that holds no column, and no function of the user's."""
    expression = parse_expression(ast.unparse(node))
    if expression.columns or any(name in encoder.functions for name, _ in expression.calls):
        return None
    value = literal(node)
    return float(value) if isinstance(value, int | float) else None


def _scaled(found: Transformation, slope: float, shift: float) -> Transformation | None:
    return found._replace(outer=found.outer.then(slope, shift)) if slope else None


def _raised(node: ast.expr, power: float, encoder: Encoder, *, signed: bool = False) -> Transformation:
    """The expression to a power, or at power 0 its log."""
    found = _read(node, encoder)
    if power == 1:
        return found
    if found.power == 1:
        return Transformation(found.base, found.inner.then(*found.outer), power, Line(), signed)
    slope, shift = found.outer
    if found.is_bounded and found.power % 2 and slope > 0 and not shift:  # as in 1 / sqrt(y)
        outer = Line(slope**power) if power else Line(found.power, math.log(slope))
        return found._replace(power=found.power * power, outer=outer)
    return Transformation(ast.unparse(node), Line(), power, Line(), signed)
