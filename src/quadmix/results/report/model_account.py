"""The model with its priors, and what a calibration did to it."""

from typing import NamedTuple

import numpy as np

from quadmix.results.display.summary import Summary, SummaryParts, parts_of
from quadmix.results.estimates import as_table, by_category, cuts
from quadmix.results.known_totals.shifted_cells import Calibration
from quadmix.results.known_totals.shifted_estimates import shift_estimates
from quadmix.results.record import Record
from quadmix.results.report.notation import Notation, label_rows
from quadmix.results.report.privacy import Privacy
from quadmix.wording import count_of


def is_share(record: Record) -> bool:
    """Whether estimates are shares of people, which the page gives in percent."""
    return record.family.categories is not None or record.family.link_function.bounds[1] == 1


def model_account(record: Record, prob: float, privacy: Privacy, min_size: int) -> SummaryParts:
    """The fit's summary, without the parameters that rest on too few respondents."""
    parts = parts_of(Summary(record, prob))
    tables = [(title, [row for row in rows if not privacy.hides(row[0])]) for title, rows in parts.tables]
    notes = [privacy.redacted(note) for note in parts.notes]
    if hidden := sum(len(rows) for _, rows in parts.tables) - sum(len(rows) for _, rows in tables):
        notes.insert(0, f"Not shown: {count_of(hidden, 'parameter')} of groups under {min_size} respondents.")
    facts = [(label, privacy.redacted(text) if label == "Structure" else text) for label, text in parts.facts]
    return parts._replace(facts=facts, tables=[table for table in tables if table[1]], notes=notes)


class Shift(NamedTuple):
    label: str
    target: str
    se: str
    mean: str
    interval: str


class ShiftTable(NamedTuple):
    keys: list[str]
    header: str  # of the labels
    shifts: list[Shift]
    without_target: list[str]


def shift_tables(calibration: Calibration, prob: float) -> list[ShiftTable]:
    record, margins, found = calibration.record, calibration.margins, []
    estimates = shift_estimates(calibration, cuts(prob))
    for targets, others, values in zip(margins.targets, margins.others, estimates, strict=True):
        table = as_table(values, by_category(targets.index, record))
        with np.errstate(invalid="ignore"):  # a target of 0 or 1 has an infinite shift
            shift = Notation.of(table, percent=False)
        known, se = targets.values.ravel(), targets.se.ravel()
        given = Notation.of(table.assign(median=known, lower=known, upper=known), percent=is_share(record))
        labels = table.index if targets.keys else table.index.get_level_values(-1)
        rows = zip(label_rows(labels), known, se, values.tolist(), strict=True)
        shifts = [
            Shift(
                label,
                given(target),
                given(error) if error else "exact",
                shift(mean),
                shift.interval(lower, upper),
            )
            for label, target, error, (mean, _, lower, _, upper) in rows
            if not np.isnan(target)
        ]
        keys = [*map(str, targets.keys)]
        header = " · ".join(keys if record.family.categories is None else [*keys, "category"]) or "Group"
        found.append(ShiftTable(keys, header, shifts, label_rows(others) if len(others) else []))
    return found
