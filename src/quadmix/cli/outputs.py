"""A command's result as text, a picture and a page."""

from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from quadmix.cli.destinations import FORMATS, suffix
from quadmix.cli.flags.arguments import input_paths
from quadmix.cli.flags.flag_wording import in_flags
from quadmix.design.build import in_use
from quadmix.disk import replacing
from quadmix.errors import warn
from quadmix.extras import require
from quadmix.geography.shapes import Shapes
from quadmix.results.display.render import escape, render
from quadmix.results.display.summary import reword_notes
from quadmix.results.fit import Fit
from quadmix.results.known_totals.calibrated import Calibrated
from quadmix.results.prediction.newdata import Groups
from quadmix.results.report.cautions import Caller, on_behalf_of

_TO_ADD_ROWS = "write the report with quadmix fit, from a survey that has the columns"


@dataclass(frozen=True)
class Result:
    """What a command has made."""

    fit: Fit
    table: pd.DataFrame | None  # the estimates or predictions; with none, the result is the fit
    notes: list[str]  # on joins and targets
    warnings: Sequence[str] = ()  # of reading the files
    calibrated: Calibrated | None = None
    census: pd.DataFrame | None = None
    shapes: Shapes | None = None
    groups: Groups = True  # the factors whose effects the estimates have
    survey: pd.DataFrame | None = None  # if it has areas that the fit does not hold


class Printed(NamedTuple):
    text: str  # for standard output
    notes: list[str]  # for standard error, as the output must be one table and no more


def write(result: Result, options: Namespace) -> Printed:
    """Write the result if it has a file, and return what is left to print."""
    fit, table, notes = result.fit, result.table, result.notes
    style = options.format or FORMATS.get(suffix(options.output), "text")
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
    """Plot the poststratified estimates, as a map if there are shapes; or else the coefficients."""
    from quadmix import plot

    require("matplotlib", "plot", "--plot").use("agg")
    if result.table is None:
        axes = plot.coefficients(result.fit, prob=options.prob)
    elif result.shapes is None:
        axes = plot.poststratified(result.table)
    else:
        axes = plot.map(result.table, result.shapes, key=options.shapes_key)
    figure = np.ravel(axes)[0].figure
    if result.calibrated is not None:
        figure.suptitle("Calibrated to the targets", fontsize="medium")
    with replacing(options.plot) as file:
        figure.savefig(file, format=suffix(options.plot)[1:], dpi=150, bbox_inches="tight")
    require("matplotlib.pyplot", "plot", "--plot").close(figure)


def write_report(result: Result, options: Namespace, wording: Callable[[str], str]) -> None:
    """The page has the warnings of reading too. It is for other people, so it names files without folders."""

    def reword(message: str) -> str:
        message = wording(message)
        for path in sorted(input_paths(options), key=len, reverse=True):
            message = message.replace(path, Path(path).name)
        return message

    with on_behalf_of(Caller(result.warnings, reword, _TO_ADD_ROWS)):
        (result.calibrated or result.fit).report(
            options.report,
            census=result.census,
            by=options.by,
            weights=options.census_weights,
            shapes=result.shapes,
            key=options.shapes_key,
            groups=result.groups,
            data=result.survey,
            title=options.title,
            prob=options.prob,
            **in_use(min_size=options.min_size),
        )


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
