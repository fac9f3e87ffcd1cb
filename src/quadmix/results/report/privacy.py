"""What the page withholds from the model's table and the warnings, as it could point to a respondent."""

import re
from dataclasses import dataclass

import numpy as np

from quadmix.design.coding.encoder import Encoder
from quadmix.design.frames.labels import Labels, texts
from quadmix.formula.parse import columns_of, plain_name
from quadmix.results.diagnostics.fitted_sample import FittedSample
from quadmix.results.record import Record
from quadmix.results.report.respondents import by_code, is_measure, respondents_of
from quadmix.wording import shown

_WITHHELD = "…"
_NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]\d+)?"
# The range of a predictor is made of two respondents' values.
_RANGE = re.compile(rf"(?:(?<=its range, )|(?<=the fit saw )){_NUMBER} to {_NUMBER}")

# A reader quotes words from any column to show an encoding, and a number that may be a total.
# A join names the keys that have no value, which are people's if the joined file has a row for each.
_CELLS = re.compile(
    rf"(was read as \S+: ).*(?=\. If that is wrong)|(, row \d+: ){_NUMBER}(?= in column)"
    r"|( has no value of .*? for .*? = ).*(?= \(\S+ rows? of .*Such rows are dropped)",
    re.DOTALL,
)


@dataclass(frozen=True)
class Privacy:
    """The labels and the parameters that too few respondents have."""

    rare: dict[str, frozenset[str]]  # labels, by column
    uncounted: dict[str, frozenset[str]]  # all the labels of a column whose values the fit does not hold
    flags: tuple[str, ...]  # fixed columns of 0 and 1 that set a few respondents apart
    baselines: tuple[str, ...]  # fixed factors whose first level is rare, so that every contrast tells of it

    @classmethod
    def of(cls, record: Record, sample: FittedSample | None, min_size: int) -> "Privacy":
        encoder = record.encoder
        if min_size == 1 or not isinstance(encoder, Encoder):
            return cls({}, {}, (), ())
        rare = {} if sample is None else _rare_labels(encoder, sample, min_size)
        known = {plain_name(name): levels for name, levels in encoder.levels.items()}
        known |= {term.factor: term.levels for term in record.terms}
        unheld = [name for name in encoder.variables if name in known and name not in rare]
        uncounted = {name: frozenset(texts(known[name])) for name in unheld}
        baselines = tuple(
            plain_name(variable)
            for variable in {part.variable for part in encoder.fixed.parts if part.table is not None}
            if any(texts(encoder.levels[variable])[0] in rare.get(own, ()) for own in columns_of([variable]))
        )
        return cls(rare, uncounted, _rare_flags(record, sample, min_size), baselines)

    def hides(self, parameter: str) -> bool:
        """Whether a parameter rests on too few respondents, as the effect of a rare label does."""
        # Any brace or bracket may be part of a label, so each is tried.
        names = {parameter, *(parameter[: brace.start()] for brace in re.finditer("{", parameter))}
        starts = [at.end() for mark in (r"\[", r"\[[A-Z]\.") for at in re.finditer(mark, parameter)]
        inside = {parameter[start : end.start()] for start in starts for end in re.finditer("]", parameter)}
        is_intercept = "Intercept" in names or parameter.startswith("threshold[")
        return (
            not names.isdisjoint(self.flags)
            or any(column in parameter and inside & labels for column, labels in self.rare.items())
            or any(is_intercept or f"{factor}[" in parameter for factor in self.baselines)
        )

    def redacted(self, text: str, public: frozenset[str] = frozenset()) -> str:
        """The text without rare labels, other than the `public` ones, in quotes or in a parameter's name."""
        for name in self.flags:
            if "[" in name:
                text = text.replace(shown(name), shown(f"{name.partition('[')[0]}[{_WITHHELD}]"))
        for column, labels in (self.rare | self.uncounted).items():
            for label in labels - public if column in text else ():
                if repr(label)[1:9] in text or label[:8] in text:
                    spellings = "|".join(map(re.escape, (label, repr(label)[1:-1])))
                    text = text.replace(shown(label), f"'{_WITHHELD}'")
                    text = re.sub(rf"(\[(?:[A-Z]\.)?)(?:{spellings})\]", rf"\1{_WITHHELD}]", text)
        return text


def without_values(text: str) -> str:
    """The text without values that are single respondents' own."""
    return _CELLS.sub(
        lambda found: f"{found[1] or found[2] or found[3]}{_WITHHELD}",
        _RANGE.sub(f"{_WITHHELD} to {_WITHHELD}", text),
    )


def _rare_labels(encoder: Encoder, sample: FittedSample, min_size: int) -> dict[str, frozenset[str]]:
    rows, as_labels = sample.cells.rows, columns_of(encoder.levels)
    columns = {
        name: sample.labels(name)
        for name, column in sample.columns.items()
        if name in encoder.variables and (name in as_labels or not is_measure(column))
    }
    if (levels := encoder.response.family.sigma_levels) is not None and rows.sigma_level is not None:
        columns["sigma["] = Labels(rows.sigma_level.astype(np.intp), levels)
    people = respondents_of(rows)
    sizes = {name: by_code(labels.codes, people, len(labels.levels)) for name, labels in columns.items()}
    return {name: frozenset(texts(own.levels[sizes[name] < min_size])) for name, own in columns.items()}


def _rare_flags(record: Record, sample: FittedSample | None, min_size: int) -> tuple[str, ...]:
    moments = record.moments
    if sample is None:
        assert record.statistics is not None
        total = float(record.statistics.count)
        ones = moments.fixed_mean * total
    else:
        rows = sample.cells.rows
        people = respondents_of(rows)
        total, ones = float(people.sum()), rows.fixed.sums(np.zeros(len(rows), np.intp), 1, people)[0]
    apart = np.rint(np.minimum(ones, total - ones))
    rare = moments.is_flag & (apart > 0) & (apart < min_size)
    return tuple(name for name, own in zip(record.encoder.fixed_names, rare, strict=True) if own)
