"""Wilkinson's algebra of terms, with bounds on how far it expands."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TypeAlias

from quadmix.errors import FormulaError
from quadmix.formula import limits
from quadmix.formula.expressions import parse_expression, quote
from quadmix.formula.formulaic_adapter import Node
from quadmix.wording import shown

Product: TypeAlias = tuple[str, ...]  # the variables of one term; () is the intercept


@dataclass(frozen=True)
class Bar:
    """The two sides of a group term."""

    effects: tuple[Product, ...]
    sources: Product
    correlated: bool


@dataclass
class _Sum:
    terms: dict[frozenset[str], Product] = field(default_factory=dict)
    bars: list[Bar] = field(default_factory=list)
    drops_intercept: bool = False

    def add(self, products: Iterable[Product]) -> "_Sum":
        for product in products:
            if len(product) > limits.INTERACTION_ORDER:
                raise FormulaError(
                    f"The term {shown(':'.join(product))} crosses {len(product)} variables; the limit is "
                    f"{limits.INTERACTION_ORDER}. Use interactions of a lower order."
                )
            self.terms.setdefault(frozenset(product), product)
            if len(self.terms) > limits.COLUMNS:
                raise _too_many()
        return self

    def with_intercept(self) -> tuple[Product, ...]:
        terms = sorted((product for product in self.terms.values() if product), key=len)
        return tuple(terms) if self.drops_intercept else ((), *terms)


def _too_many() -> FormulaError:
    return FormulaError(
        f"The formula expands to more than {limits.COLUMNS:,} terms, which is the limit. Use fewer "
        "interactions, or pass the predictors as a group to quadmix.fit_matrices."
    )


def expand(tree: Node, others: tuple[str, ...]) -> tuple[tuple[Product, ...], list[Bar], list[str]]:
    """The fixed terms by order of interaction, the group terms, and the variables of subtracted terms.

    `others` is what `.` stands for.
    """
    expansion = _Expansion(others)
    whole = expansion.of(tree, 0)
    return whole.with_intercept(), whole.bars, list(expansion.removed)


@dataclass
class _Expansion:
    others: tuple[str, ...]
    work: int = 0  # terms formed so far, repeats included
    removed: dict[str, None] = field(default_factory=dict)

    def of(self, node: Node, depth: int) -> _Sum:
        if depth > limits.NESTING:
            raise FormulaError(f"The formula chains more than {limits.NESTING} operators. Simplify it.")
        if not node.operands:
            return self._leaf(node)
        if node.kind in ("sum", "+", "-"):
            return self._sum(node.operands if node.kind == "sum" else (node,), depth)
        if node.kind in ("**", "^"):
            return self._power(self._plain(node.operands[0], depth), node.operands[1])
        if node.kind in ("|", "||"):
            return self._bar(node, depth)
        left, right = (self._plain(operand, depth) for operand in node.operands)
        if len(left) == 1 and left == right and left[0]:
            raise _vanishing(left[0], "2")
        if node.kind == ":":
            return _Sum().add(self._times(left, right))
        if node.kind == "*":
            return _Sum().add([*left, *right, *self._times(left, right)])
        outer, inner = (left, right) if node.kind == "/" else (right, left)
        common = tuple(dict.fromkeys(name for product in outer for name in product))
        return _Sum().add([*outer, *self._times([common], inner)])

    def _leaf(self, node: Node) -> _Sum:
        if node.kind != "value":
            text = quote(node.text) if node.kind == "name" else node.text
            return _Sum().add([(parse_expression(text).text,)])
        if node.text == ".":
            self._spend(len(self.others))
            return _Sum().add((name,) for name in self.others)
        if node.text not in ("0", "1"):
            raise FormulaError(
                f"{shown(node.text)} is not a term. Put arithmetic inside I(), as in I(2 * x), and a "
                "column's name in backquotes, as in `2020`."
            )
        return _Sum(drops_intercept=True) if node.text == "0" else _Sum().add([()])

    def _sum(self, summands: tuple[Node, ...], depth: int) -> _Sum:
        total = _Sum()
        for summand in summands:
            part = self.of(summand.operands[0], depth + 1)
            self._spend(len(part.terms))
            gives, takes = frozenset() in part.terms, part.drops_intercept
            if summand.kind == "+":
                total.add(part.terms.values()).bars.extend(part.bars)
            elif part.bars:
                raise FormulaError("A group term cannot be subtracted. Leave it out of the formula.")
            else:
                gives, takes = takes, gives
                for key, product in part.terms.items():
                    self.removed.update(dict.fromkeys(product))
                    total.terms.pop(key, None)
            if takes:
                total.terms.pop(frozenset(), None)
            total.drops_intercept = takes or (total.drops_intercept and not gives)
        return total

    def _plain(self, node: Node, depth: int) -> list[Product]:
        """An operand that may hold no group term."""
        part = self.of(node, depth + 1)
        if part.bars:
            group = ":".join(part.bars[0].sources)
            raise FormulaError(
                f"The group term on {shown(group)} can only be added with '+'. For a slope on x that varies "
                f"by {group}, write x + (x|{group}); for nested groups, (1|a/b)."
            )
        if part.drops_intercept:
            raise FormulaError("'0' and '-1' remove the intercept and cannot be crossed. Write 0 + a:b.")
        return list(part.terms.values())

    def _spend(self, terms: int) -> None:
        self.work += terms
        if self.work > 100 * limits.COLUMNS:
            raise _too_many()

    def _times(self, left: list[Product], right: list[Product]) -> list[Product]:
        self._spend(len(left) * len(right))
        return [tuple(dict.fromkeys(a + b)) for a in left for b in right]

    def _power(self, base: list[Product], exponent: Node) -> _Sum:
        if len(base) == 1 and base[0]:
            raise _vanishing(base[0], exponent.text or "2")
        text = exponent.text
        if exponent.kind != "value" or not (
            text.isascii() and text.isdigit() and len(text) < 9 and int(text)
        ):
            raise FormulaError(
                "A sum of terms can be raised only to a positive whole number, as in (a + b)^2. "
                "For arithmetic, write I((a + b)**2)."
            )
        result = _Sum().add(base)
        for _ in range(min(int(text), len(base)) - 1):
            result = _Sum().add(self._times(list(result.terms.values()), base))
        return result

    def _bar(self, node: Node, depth: int) -> _Sum:
        left = self.of(node.operands[0], depth + 1)
        if left.bars:
            raise FormulaError(
                "A group term has one bar. brms's (1|ID|g) is (1|g) here, and nested groups are (1|a/b)."
            )
        groups, effects = self._plain(node.operands[1], depth), left.with_intercept()
        if not groups or () in groups:
            raise FormulaError("A group term needs a column after its bar, as in (1|g).")
        if not effects:
            raise FormulaError(f"The group term on {shown(':'.join(groups[0]))} has no effect. Write (1|g).")
        return _Sum(bars=[Bar(effects, sources, node.kind == "|") for sources in groups])


def _vanishing(product: Product, exponent: str) -> FormulaError:
    term = ":".join(product)
    base = term if len(product) == 1 else f"({' * '.join(product)})"
    return FormulaError(
        f"In a formula, {term} crossed with itself is just {term}, so the power would vanish. "
        f"Write I({base}**{exponent})."
    )
