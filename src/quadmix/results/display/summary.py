"""The printed account of a fit."""

import math
import textwrap
from collections.abc import Callable, Sequence
from typing import NamedTuple

import pandas as pd

from quadmix.arrays import Bools
from quadmix.design.coding.encoder import Encoder
from quadmix.fitting.prior_influence import held_coefficients
from quadmix.population.survey_weights import kish_size
from quadmix.priors.resolve import priors_in_force
from quadmix.results import parameters
from quadmix.results.display.digits import ESTIMATES, estimates_as_text
from quadmix.results.display.render import escape, grid
from quadmix.results.prediction.outcome_scale import is_transformed
from quadmix.results.record import Record
from quadmix.wording import count_of, listing

_UNSEEN = 2e-4  # of a posterior sd: an error well under the last digit that is printed
_MARK = "!"
_MOST_ROWS = 100
_WIDTH = 100


class Summary:
    """A fit in words and tables. It prints as text, and shows as HTML in a notebook."""

    def __init__(self, record: Record, prob: float) -> None:
        count = len(record.fixed_names)
        fixed = parameters.coefficients(record, count, prob)
        moved = held_coefficients(record.posterior, record.priors, record.expansion)
        units = f" ({record.family.wording.units})" if record.family.wording.units else ""
        self._title = _title(record)
        self._facts = _facts(record)
        self._interval = f"{100 * (1 - prob) / 2:.6g}%", f"{100 * (1 + prob) / 2:.6g}%"
        self._tables = [
            (f"Fixed effects{units}", _rows(record, fixed, moved)),
            (f"Scales{units}", _rows(record, parameters.scales(record, prob, _UNSEEN), None)),
        ]
        self._notes = _notes(record, fixed.index[moved])

    def __repr__(self) -> str:
        width = max(len(label) for label, _ in self._facts) + 1
        facts = [f"{label + ':':>{width}} {escape(text, 'text')}" for label, text in self._facts]
        tables = [f"{title}:\n{table}" for title, table in self._grids("text")]
        notes = [textwrap.fill(escape(note, "text"), _WIDTH) for note in self._notes]
        return "\n\n".join([self._title + "\n" + "\n".join(facts), *tables, "\n".join(notes)])

    def to_markdown(self) -> str:
        """The summary as Markdown, with pipe tables."""
        facts = "\n".join(f"- {label}: {escape(text, 'markdown')}" for label, text in self._facts)
        tables = [f"**{title}**\n\n{table}" for title, table in self._grids("markdown")]
        notes = [escape(note, "markdown") for note in self._notes]
        return "\n\n".join([f"**{self._title}**", facts, *tables, *notes])

    def to_latex(self) -> str:
        """The summary as LaTeX for the body of a document. It needs no package."""
        facts = " \\\\\n".join(f"{label}: {escape(text, 'latex')}" for label, text in self._facts)
        tables = [f"\\textbf{{{title}}} \\\\\n{_narrowed(table)}" for title, table in self._grids("latex")]
        notes = " \\\\\n".join(escape(note, "latex") for note in self._notes)
        parts = [f"\\textbf{{{self._title}}} \\\\\n{facts}", *tables, notes]
        return "\n\n".join(f"\\medskip\\noindent {part}" for part in parts)

    def _repr_html_(self) -> str:
        facts = "<br>\n".join(f"{label}: {escape(text, 'html')}" for label, text in self._facts)
        tables = [f"<p><strong>{title}</strong></p>\n{table}" for title, table in self._grids("html")]
        notes = "<br>\n".join(escape(note, "html") for note in self._notes)
        body = "\n".join([f"<p><strong>{self._title}</strong><br>\n{facts}</p>", *tables, f"<p>{notes}</p>"])
        # The classes keep MathJax away from labels such as $10k-$20k.
        return f'<div class="tex2jax_ignore mathjax_ignore">\n{body}\n</div>'

    def _grids(self, style: str) -> list[tuple[str, str]]:
        headers = ["", "mean", "sd", self._interval[0], "median", self._interval[1], "prior"]
        numeric = range(1, 1 + len(ESTIMATES))
        return [(title, grid(headers, rows, style, numeric)) for title, rows in self._tables if rows]


class SummaryParts(NamedTuple):
    """A summary's text, unescaped. A table's row has the name, the `ESTIMATES` and the prior."""

    title: str
    facts: list[tuple[str, str]]
    tables: list[tuple[str, list[list[str]]]]
    notes: list[str]


def parts_of(summary: Summary) -> SummaryParts:
    """For a layout of another kind, such as the report's."""
    return SummaryParts(summary._title, summary._facts, summary._tables, summary._notes)


def reword_notes(summary: Summary, reword: Callable[[str], str]) -> None:
    """Put the notes below the tables into other words, as the command line does to name its flags."""
    summary._notes = [reword(note) for note in summary._notes]


def _narrowed(tabular: str) -> str:
    """Small type, and priors that wrap, keep a LaTeX table within the margins of an article."""
    return "{\\footnotesize\\tabcolsep=4pt\n" + tabular.replace("rl}", "rp{10em}}", 1) + "}"


def _title(record: Record) -> str:
    return f"Bayesian {record.family.wording.model} {'multilevel model' if record.factors else 'regression'}"


def _facts(record: Record) -> list[tuple[str, str]]:
    report, rows = record.report, record.rows
    used = f"{report.used:,} used"
    if rows is not None and rows.frequencies is not None and "frequencies" in record.sources:
        used += f", standing for {rows.frequencies.sum():,.0f}"
    if report.dropped:
        columns = ", ".join(f"{name}: {count:,}" for name, count in report.missing.items())
        used += f"; {report.dropped:,} dropped for missing values ({columns})"
    if report.zero_weight:
        used += f"; {report.zero_weight:,} dropped for zero weight"

    formula = record.encoder.formula if isinstance(record.encoder, Encoder) else None
    sizes = {term.factor: len(term.levels) for term in record.terms if term.kind != "smooth"}
    unit = "column" if formula is None else "level"
    facts = [
        ("Formula", " ".join((formula or "").split())),
        ("Family", record.family.wording.description),
        ("Categories", _categories(record)),
        ("Rows", used),
        *(
            (role.capitalize().replace("Se", "Known se"), name or "given")
            for role, name in record.sources.items()
        ),
        ("Survey weights", _survey_weights(record)),
        ("Groups", ", ".join(f"{factor} ({count_of(size, unit)})" for factor, size in sizes.items())),
        *(("Structure", f"{term}: {text}") for term, text in record.structures.items()),
    ]
    return [(label, text) for label, text in facts if text]


def _survey_weights(record: Record) -> str:
    weighting, rows = record.weighting, record.rows
    if weighting is None or rows is None:
        return ""
    name, size = weighting.column or "given", f"effective sample size {rows.counts.sum():,.0f}"
    if rows.survey_weights is None:
        return f"{name}; {size}; they are equal, and change nothing"
    if (p := weighting.p_value) is None:
        verdict = "the predictors explain them"
    else:
        verdict = "they matter" if p < 0.05 else "no sign that they matter"
        verdict += f" beyond the predictors ({'p < 0.001' if p < 0.001 else f'p = {p:.2g}'})"
    return f"{name}; {size} (Kish {kish_size(rows.survey_weights, rows.trials):,.0f}); {verdict}"


def _categories(record: Record) -> str:
    categories, conditions = record.family.categories, record.family.conditions
    labels = [] if categories is None else [*map(str, categories)]
    named = (f"{label} (where {conditions[label]})" if label in conditions else label for label in labels)
    return (", " if record.expansion.copies > 1 else " < ").join(named)


def _rows(record: Record, table: pd.DataFrame, marked: Bools | None) -> list[list[str]]:
    priors = dict(priors_in_force(record.priors, record.expansion).items())
    shown = table.iloc[:_MOST_ROWS]
    return [
        [name, *cells, repr(priors[name]) + (f" {_MARK}" if marked is not None and marked[i] else "")]
        for i, (name, cells) in enumerate(
            zip(shown.index, estimates_as_text(shown, record.posterior.error), strict=True)
        )
    ]


def _notes(record: Record, moved: Sequence[str] | pd.Index) -> list[str]:
    posterior, notes = record.posterior, []
    if len(record.fixed_names) > _MOST_ROWS:
        notes.append(f"{_MOST_ROWS} of {len(record.fixed_names):,} fixed effects are shown; fixef() has all.")
    if len(moved):
        notes.append(
            f"{_MARK} The default prior noticeably moves {listing(moved)}. Choose a prior with priors=."
        )
    if record.expansion.copies > 1 and record.fixed_names and record.family.categories is not None:
        notes.append(
            f"Fixed effects are differences from {listing(record.family.categories[:1])}. Their priors are "
            "on each category's own coefficient."
        )
    if smooths := [term.factor for term in record.terms if term.kind == "smooth"]:
        notes.append(
            f"The fixed effects hold only the straight part of {listing(smooths)}. effect() gives the slope "
            "of the whole curve, and plot.effect() draws it."
        )
    if record.binary_outcome:
        notes.append(
            "The outcome is 0/1, so this is a linear probability model. For a logistic one, use "
            "family='binomial'."
        )
    if is_transformed(record):
        notes.append(f"Estimates and predictions are on the scale of {record.outcome}.")

    defaults, names = record.priors.defaults, (*record.fixed_names, *record.scale_names)
    if given := [name for name in names if name not in defaults]:
        fewer = f"given for {listing(given)}; the others are defaults"
        notes.append(f"Priors: {fewer if defaults else 'all as given'}.")
    else:
        notes.append("Priors: defaults, in the units of the data.")
    kind = record.family.wording.error
    missed = f", above tol={posterior.tol:g}" if posterior.error > posterior.tol else ""
    notes.append(f"Method: {posterior.method}. {kind}: {_rounded_up(posterior.error)} posterior sds{missed}.")
    return notes


def _rounded_up(error: float) -> str:
    if not 0 < error < math.inf:
        return f"{error:g}"
    unit = 10.0 ** math.floor(math.log10(error))
    return f"{math.ceil(error / unit - 1e-9) * unit:.1g}"
