"""All that quadmix takes from formulaic: its tokenizer and parser, its contrasts and its bases."""

# formulaic ships no type information.
# mypy: disable-error-code="import-untyped"

import re
from collections.abc import Generator, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultOperatorResolver
from formulaic.parser.algos import tokenize, tokens_to_ast
from formulaic.parser.types import ASTNode, Operator, Token
from formulaic.transforms import (
    ContrastsRegistry,
    basis_spline,
    cyclic_cubic_spline,
    natural_cubic_spline,
    poly,
)
from formulaic.transforms.patsy_compat import Treatment

from quadmix.arrays import Floats
from quadmix.errors import FormulaError

# The vowel marks of Hebrew, Arabic and the Indic and Thai scripts are not in \w.
LETTER = r"\w\u0300-\u036f\u0591-\u05f4\u064b-\u065f\u0900-\u0e7f"
# An unclosed quotation runs to the end, so that it is scanned once and not again from each later quote.
QUOTED = r"""`[^`]*`?|"(?:[^"\\]|\\.)*"?|'(?:[^'\\]|\\.)*'?"""

CONTRASTS: dict[str, Any] = {
    **{
        f"contr.{name}": getattr(ContrastsRegistry, name)
        for name in ("treatment", "SAS", "sum", "helmert", "diff", "poly", "custom")
    },
    **{name: getattr(ContrastsRegistry, name.lower()) for name in ("Sum", "Helmert", "Diff", "Poly")},
    "Treatment": Treatment,
}


@dataclass(frozen=True)
class Node:
    """An operator with its operands, or a leaf: a "name", a "value", or a Python "expression"."""

    kind: str
    text: str = ""
    operands: tuple["Node", ...] = ()


class _Operators(DefaultOperatorResolver):  # type: ignore[misc]
    @property
    def operators(self) -> list[Operator]:
        usual = [operator for operator in super().operators if operator.symbol not in ("~", "|", ".")]
        return usual + [Operator(bar, arity=2, precedence=50, associativity="left") for bar in ("|", "||")]

    def resolve(self, token: Token) -> Generator[tuple[Token, Iterable[Operator]], None, None]:
        # The tokenizer joins neighbouring operators, as in "|-" and "+-".
        for symbol in re.findall(r"(?s)\|\||\*\*|[+-]+|\w+|.", token.token):
            if symbol[0] in "+-":
                symbol = "+-"[symbol.count("-") % 2]
            yield self._resolve(token, symbol)


_OPERATORS = _Operators()
_WORD = re.compile(f"[.{LETTER}]")


def masked(text: str) -> str:
    """The text with the inside of every quotation blanked, so that brackets there do not count."""
    return re.sub(QUOTED, lambda found: found[0][0] + "_" * (len(found[0]) - 2) + found[0][1:][-1:], text)


def syntax_tree(text: str) -> Node:
    """Parse the right side of a formula. A chain of sums becomes one "sum" of unary "+" and "-" nodes."""
    try:
        tokens = list(tokenize(masked(text), word_chars=_WORD))
        for token in tokens:
            token.source = text
            if token.kind is not Token.Kind.OPERATOR and token.source_end is not None:
                token.token = text[token.source_end + 1 - len(token.token) : token.source_end + 1]
        tree = tokens_to_ast(tokens, _OPERATORS)
    except FormulaicError as error:
        reason = re.sub(r"\x1b\[[\d;]*m", "", str(error)).partition("\n")[0]
        raise FormulaError(
            f"Cannot read {text.strip()[:200]!r}: {reason} Check the brackets and operators, put arithmetic "
            "inside I(...), and put backquotes round a name with spaces or signs."
        ) from None
    except (AttributeError, IndexError):  # formulaic trips over crossed brackets such as "([)"
        raise FormulaError(f"Cannot read {text.strip()[:200]!r}. Check its brackets.") from None
    if tree is None:
        raise FormulaError("The formula has nothing after '~'. Write 'y ~ 1' for an intercept alone.")
    return _node(tree)


def _node(tree: Any) -> Node:
    summands = []
    while isinstance(tree, ASTNode) and tree.operator.symbol in "+-" and tree.operator.arity == 2:
        symbol, (tree, last) = tree.operator.symbol, tree.args
        summands.append(Node(symbol, operands=(_node(last),)))
    if summands:
        return Node("sum", operands=(Node("+", operands=(_node(tree),)), *reversed(summands)))
    if isinstance(tree, ASTNode):
        return Node(tree.operator.symbol, operands=tuple(_node(operand) for operand in tree.args))
    return Node("expression" if tree.kind is Token.Kind.PYTHON else tree.kind.value, tree.token)


def coding(
    contrast: str, arguments: Sequence[Any], options: dict[str, Any], levels: list[Any], reduced: bool
) -> tuple[Floats, list[str]]:
    """The (columns, levels) table of a contrast, and the suffix of each column's name."""
    contrasts = CONTRASTS[contrast](*arguments, **options)
    if reduced and len(levels) == 1:
        return np.empty((0, 1)), []
    table = np.asarray(contrasts.get_coding_matrix(levels, reduced_rank=reduced), dtype=np.float64)
    form = contrasts.get_factor_format(levels, reduced_rank=reduced)
    fields = contrasts.get_coding_column_names(levels, reduced_rank=reduced)
    return np.ascontiguousarray(table.T), [form.format(name="", field=field) for field in fields]


def polynomials(x: Floats, alpha: Floats, norms: Floats) -> Floats:
    """The (n, degree) orthonormal polynomials of a three-term recurrence."""
    state = {"alpha": dict(enumerate(alpha)), "norms2": dict(enumerate(norms))}
    return np.asarray(poly(x, degree=len(norms) - 1, _state=state))


def spline(name: str, x: Floats, state: dict[str, Any], **options: Any) -> dict[int, Floats]:
    """The columns of bs(), cr() or cc(), by number. What `state` lacks is learnt from x and added to it."""
    function = {"bs": basis_spline, "cr": natural_cubic_spline, "cc": cyclic_cubic_spline}[name]
    return dict(function(x, _state=state, **options))
