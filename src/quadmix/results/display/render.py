"""Any table as text, Markdown, LaTeX, HTML, CSV or JSON. Labels stay text in each."""

import csv
import html
import io
import json
import math
import re
from collections.abc import Collection, Sequence
from typing import Any

import pandas as pd

from quadmix.results.display.digits import ESTIMATES, estimates_as_text, number_as_text
from quadmix.wording import unused_name

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069]")
# Only what could start markup is escaped, so that `eth[T.White]` and `y ~ x_1` stay readable as source.
_MARKDOWN = re.compile(r"[\\`*|$]|(?<![^\W_])_|_(?![^\W_])|(?<! )~|~(?! )|\](?=[(\[])")
_ENTITY = re.compile(r"&(?=#?\w+;)")
_DASH = re.compile("-(?=-)")  # LaTeX would join two into one
_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "|": r"\textbar{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        '"': r'\texttt{"}',
        "`": r"\textasciigrave{}",
        "≤": r"$\leq$",
        "≥": r"$\geq$",
        "≠": r"$\neq$",
        "≈": r"$\approx$",
        "−": "$-$",
    }
)
_TABULATE = {"text": "simple", "markdown": "pipe", "latex": "latex_raw", "html": "unsafehtml"}


def render(table: pd.DataFrame, style: str = "text", *, error: float = 0.0) -> str:
    """Write a table, its index first, with no newline at the end.

    Parameters
    ----------
    table
        Any data frame.
    style
        "text", "markdown", "latex" and "html" round the numbers; "csv" and "json" keep every digit.
    error
        The numerical error in posterior sds. No digit that it could change is printed.
    """
    headers = ["" if name is None else str(name) for name in [*table.index.names, *table.columns]]
    labels = [table.index.get_level_values(level).tolist() for level in range(table.index.nlevels)]
    columns = labels + [column.tolist() for _, column in table.items()]
    if style == "csv":
        return _csv(headers, columns)
    if style == "json":
        return _json(headers, columns)

    cells = [[str(value) for value in column] for column in columns]
    numeric = [len(labels) + i for i, dtype in enumerate(table.dtypes) if dtype.kind in "iuf"]
    for i in numeric:
        cells[i] = ["nan" if pd.isna(value) else number_as_text(value) for value in columns[i]]
    if set(ESTIMATES) <= set(table.columns):
        rows = estimates_as_text(table, error)
        for j, name in enumerate(ESTIMATES):
            cells[len(labels) + list(table.columns).index(name)] = [row[j] for row in rows]
    return grid(headers, list(zip(*cells, strict=True)), style, numeric)


def grid(
    headers: Sequence[str], rows: Sequence[Sequence[str]], style: str, numeric: Collection[int] = ()
) -> str:
    """Lay out cells that are text already. The columns at the positions `numeric` are aligned as numbers."""
    from tabulate import tabulate

    number = "decimal" if style == "text" else "right"
    return str(
        tabulate(
            [[escape(cell, style) for cell in row] for row in rows],
            headers=[escape(header, style) for header in headers],
            tablefmt=_TABULATE[style],
            disable_numparse=True,
            colalign=[number if i in numeric else "left" for i in range(len(headers))] if rows else None,
        )
    )


def escape(text: str, style: str) -> str:
    """Make `text` read as itself in a style. Control characters are spelt out, as they would break a row."""
    text = _CONTROL.sub(lambda match: repr(match.group())[1:-1], text)
    if style == "html":
        return html.escape(text, quote=False)
    if style == "markdown":
        return _ENTITY.sub("&amp;", _MARKDOWN.sub(r"\\\g<0>", text)).replace("<", "&lt;")
    if style == "latex":
        # After the previous row's \\, a bracket or a star would be read as its argument.
        return ("{}" if text.startswith(("[", "*")) else "") + _DASH.sub("-{}", text.translate(_LATEX))
    return text


def _csv(headers: list[str], columns: list[list[Any]]) -> str:
    def cell(value: Any) -> Any:
        if isinstance(value, str):
            # A spreadsheet would run the label as a formula.
            return "'" + value if value.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r")) else value
        return "" if pd.isna(value) else value

    lines = []
    for row in [headers, *zip(*columns, strict=True)]:
        out = io.StringIO()
        # The writer quotes only the line ends that it uses itself, so it is given both.
        csv.writer(out, lineterminator="\r\n").writerow(map(cell, row))
        lines.append(out.getvalue()[:-2])
    return "\n".join(lines)


def _json(headers: list[str], columns: list[list[Any]]) -> str:
    def cell(value: Any) -> Any:
        # JSON has no NaN and no infinity.
        return None if pd.isna(value) or (isinstance(value, float) and math.isinf(value)) else value

    # A label's key gives way to a later column of the same name, such as a census column `population`.
    keys: list[str] = []
    for header in reversed(headers):
        keys.insert(0, unused_name(header or "index", keys))
    records = [dict(zip(keys, map(cell, row), strict=True)) for row in zip(*columns, strict=True)]
    return json.dumps(records, indent=2, ensure_ascii=False, allow_nan=False, default=str)
