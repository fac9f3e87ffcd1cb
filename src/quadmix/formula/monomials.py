"""An expression read as a product of predictors, each perhaps shifted: `I((x - 5)**2 * log(z) / 10)`."""

import ast
from collections.abc import Collection
from typing import NamedTuple

from quadmix.formula import limits
from quadmix.formula.expressions import function_of
from quadmix.formula.functions import ARITHMETIC


class Shifted(NamedTuple):
    """`predictor + shift`. The predictor is a column, or an expression that is no product, such as log(z)."""

    predictor: str
    shift: float = 0.0


class Monomial(NamedTuple):
    """`scale` times the product of `factors`, in which a power is a repeat."""

    scale: float = 1.0
    factors: tuple[Shifted, ...] = ()

    def times(self, other: "Monomial") -> "Monomial":
        return Monomial(self.scale * other.scale, tuple(sorted(self.factors + other.factors)))

    def power(self, exponent: int) -> "Monomial":
        return Monomial() if exponent == 0 else self.times(self.power(exponent - 1))


def monomial(node: ast.expr, own: Collection[str]) -> Monomial:
    """Take a checked tree apart. `own` names the user's functions, of which nothing is known."""
    found, name = None, function_of(node)
    match node:
        case ast.Constant(int(value) | float(value)):
            found = Monomial(float(value))
        case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
            found = Monomial(-1.0 if isinstance(sign, ast.USub) else 1.0).times(monomial(operand, own))
        case ast.BinOp(left, operator, right):
            found = _combined(monomial(left, own), operator, monomial(right, own))
        case ast.Call(args=[only]) if name in ("I", "square") and name not in own:
            found = _combined(monomial(only, own), ast.Pow(), Monomial(1.0 if name == "I" else 2.0))
        case ast.Call(args=[left, right]) if name in ARITHMETIC and name not in own:
            found = _combined(monomial(left, own), ARITHMETIC[name](), monomial(right, own))
    return found or Monomial(1.0, (Shifted(ast.unparse(node)),))


def _combined(left: Monomial, operator: ast.operator, right: Monomial) -> Monomial | None:
    number = None if right.factors else right.scale
    match operator:
        case ast.Mult():
            return left.times(right)
        case ast.Div() if number:
            return left.times(Monomial(1 / number))
        case ast.Pow() if number is not None and number.is_integer():
            modest = 0 <= number * max(len(left.factors), 1) <= limits.DEGREE
            return left.power(int(number)) if modest else None
        case ast.Sub():
            return _combined(left, ast.Add(), right.times(Monomial(-1.0)))
        case ast.Add():
            constant, other = sorted((left, right), key=lambda own: len(own.factors))
            if not other.factors:
                return Monomial(left.scale + right.scale)
            if not constant.factors and len(other.factors) == 1 and other.scale:
                predictor, shift = other.factors[0]
                return Monomial(other.scale, (Shifted(predictor, shift + constant.scale / other.scale),))
    return None
