"""Where results go. Every destination is checked before any work is done."""

import os
import sys
from argparse import Namespace
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from quadmix.cli.flags.arguments import input_paths
from quadmix.cli.flags.flag_wording import in_flags
from quadmix.disk import check_writable, replacing
from quadmix.errors import QuadmixError, warn
from quadmix.extras import require
from quadmix.results.display.render import escape, render
from quadmix.results.display.summary import reword_notes
from quadmix.results.fit import Fit

_FORMATS = {".csv": "csv", ".json": "json", ".md": "markdown", ".tex": "latex"}
_NOT_WRITTEN = {".xlsx", ".xls", ".ods", ".parquet", ".dta", ".sav", ".tsv", ".html", ".pdf", ".gz", ".zip"}
_PICTURES = (".png", ".svg", ".pdf")


@dataclass(frozen=True)
class Result:
    """What a command has made."""

    fit: Fit
    table: pd.DataFrame | None  # the estimates or predictions; with none, the result is the fit
    notes: list[str]  # on joins and targets
    calibrated: bool = False


class Printed(NamedTuple):
    text: str  # for standard output
    notes: list[str]  # for standard error, as the output must be one table and no more


def check_destinations(options: Namespace) -> None:
    """Raise unless each output can be written, and is neither an input nor another output."""
    given = {"--output": options.output, "--plot": options.plot, "--save": options.save}
    outputs = {flag: path for flag, path in given.items() if path is not None}
    for flag, path in outputs.items():
        if path in ("", "-"):
            raise QuadmixError(f"{flag} needs the name of a file. Without --output, the result is printed.")
        for source in input_paths(options):
            if _same_file(path, source):
                name = "standard input" if source == "-" else source
                raise QuadmixError(f"{flag} {path} would overwrite the input, {name}. Choose another name.")
        check_writable(path)
    for (flag, path), (other_flag, other) in combinations(outputs.items(), 2):
        if _same_file(path, other):
            raise QuadmixError(f"{flag} and {other_flag} both name {path}. Give each its own file.")
    if options.format is None and _suffix(options.output) in _NOT_WRITTEN:
        raise QuadmixError(
            f"quadmix does not write {_suffix(options.output)} files. End --output in {', '.join(_FORMATS)} "
            "or .txt."
        )
    if options.plot is not None:
        if _suffix(options.plot) not in _PICTURES:
            raise QuadmixError(
                f"--plot {options.plot} names no picture format. End it in {', '.join(_PICTURES)}."
            )
        require("matplotlib", "plot", "--plot")


def write(result: Result, options: Namespace) -> Printed:
    """Write the result if it has a file, and return what is left to print."""
    fit, table, notes = result.fit, result.table, result.notes
    style = options.format or _FORMATS.get(_suffix(options.output), "text")
    for_programs = style in ("csv", "json")
    parts = [_summary(fit, style, options.prob)] if options.command == "fit" and not for_programs else []
    parts += [] if for_programs else _paragraphs(notes, style)
    if table is not None:
        if table.columns.name is not None:  # the outcome is an expression, such as log(y)
            note = f"The estimates are on the scale of {table.attrs['scale']}."
            if for_programs:
                warn(note)
            else:
                parts.append(escape(note, style))
        parts.append(render(_with_plain_dates(table), style, error=fit.error))
    elif for_programs:
        parts.append(render(fit.table(prob=options.prob).rename_axis("parameter"), style))
    text = "\n\n".join(parts)
    if options.output is None:
        return Printed(text, notes if for_programs else [])
    with replacing(options.output) as file:
        file.write(f"{text}\n".encode(errors="backslashreplace"))
    summary = [_summary(fit, "text", options.prob)] if options.command == "fit" else []
    return Printed("\n\n".join([*summary, *_paragraphs(notes, "text")]), [])


def _paragraphs(notes: list[str], style: str) -> list[str]:
    escaped = [escape(note, style) for note in notes]
    return ["\n".join(escaped)] if notes and style == "text" else escaped


def draw(result: Result, options: Namespace) -> None:
    """Plot the poststratified estimates, or else the coefficients."""
    from quadmix import plot

    require("matplotlib", "plot", "--plot").use("agg")
    axes: Any = (
        plot.coefficients(result.fit, prob=options.prob)
        if result.table is None
        else plot.poststratified(result.table)
    )
    with replacing(options.plot) as file:
        axes.figure.savefig(file, format=_suffix(options.plot)[1:], dpi=150, bbox_inches="tight")
    require("matplotlib.pyplot", "plot", "--plot").close(axes.figure)


def _with_plain_dates(table: pd.DataFrame) -> pd.DataFrame:
    """Areas that are dates, spelt as a CSV file has them: without the time if it is always midnight."""
    for level in range(table.index.nlevels):
        if isinstance(dates := table.index.get_level_values(level).unique(), pd.DatetimeIndex):
            table = table.rename(index=dict(zip(dates, dates.astype(str), strict=True)), level=level)
    return table


def _summary(fit: Fit, style: str, prob: float) -> str:
    summary = fit.summary(prob=prob)
    reword_notes(summary, in_flags)
    return {"text": summary.__repr__, "markdown": summary.to_markdown, "latex": summary.to_latex}[style]()


def _suffix(path: str | None) -> str:
    return Path(path or "").suffix.lower()


def _same_file(output: str, other: str) -> bool:
    """Also through symbolic links, hard links, and a shell's `< file`."""
    try:
        found = os.fstat(sys.stdin.fileno()) if other == "-" else os.stat(other)
        return os.path.isfile(output) and os.path.samestat(os.stat(output), found)
    except OSError:
        return os.path.realpath(output) == os.path.realpath(other)
