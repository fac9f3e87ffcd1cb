"""Dates, times and amounts that were typed as text, and would get a coefficient for each value."""

import re
import unicodedata
from functools import cache

import pandas as pd

from quadmix.errors import DataError, warn
from quadmix.wording import listing, shown

_FEW = 12  # levels: the months of a year, or the doses of a trial, are a factor by design
_MANY = 20  # above this the column is refused; in between it is pointed out

_NUMBER = r"[.,]?\d+(?:[.,' ’]\d+)*(?:e[-+]?\d+)?"
_MONTH = (  # the start and the ending of its name, in the languages of western Europe and in Russian
    r"(?:jan|jän|ene|gen|f[eé][bv]|m[aä]r|mrt|a[pbv]r|m[ae][yij]|mag|ju[nli]|giu|lug|aug|ago|ao[uû]|se[pt]"
    r"|o[ckut]t|nov|d[eéi][czs]|янв|фев|мар|апр|ма[йя]|июн|июл|авг|сен|окт|ноя|дек)"
    r"(?:[a-z]|r?uar[yi]?|[nvr]i?er|r?e?i?ro|ereiro|[nb]r?aio|ch|[zçhi]o|ile?|[gl]io|gno|llet|ust(?:us)?|sto"
    r"|t?(?:i?em|[ou])b(?:er|r[eo])|[а-я]{1,5})?\.?"
)
_CLOCK = r"(?:\d{1,3}(?::\d\d){1,2}(?:[.,]\d+)?|\d\d?[h.]\d\d(?= ?[ap]|\b(?<=h\d\d))|\d\d?(?= ?[ap]\.?m))"
_DAY = r"\d\d?(?:st|nd|rd|th|er|\.)?"
_GAP = r"(?:[-/., ']{0,2}| de | of )"
_DATES = (
    r"\d{1,4}(?P<mark>[-/._ ]) ?\d\d?(?P=mark) ?\d{1,4}",  # 1/31/24, 2024-01-31, 31. 1. 2024
    r"(?:19|20)\d\d(?:[-/m]\d\d?|[-/ ]?[qw]\d\d?)|(?:q\d|\dq|w\d\d?|\d\d?)[-/ ](?:19|20)\d\d|\d\d?/\d\d?",
    r"(?:19|20)\d\d-(?:w\d\d-\d|[0-3]\d\d|(?:19|20)\d\d)",  # 2024-W03-2, 2024-016, 2023-2024
    r"fy ?'?\d\d(?:\d\d)?|(?:q[1-4]|[1-4]q)(?: ?'|[- ]| ?fy)\d\d|(?:week|wk) ?\d\d?,? (?:19|20)\d\d",
    r"(?:0[1-9]|1[0-2])-(?:0[1-9]|[12]\d|3[01])|[0-3]?\d\.[01]?\d\.",  # 01-31, 31.1.
    rf"(?:{_DAY}{_GAP})?{_MONTH}{_GAP}(?:\d\d|\d{{4}})|{_DAY}{_GAP}{_MONTH}",  # 31JAN2024, Jan-24
    rf"(?:\d{{4}}{_GAP})?{_MONTH}{_GAP}{_DAY}(?:{_GAP}\d{{2,4}})?|\d{{4}}{_GAP}{_MONTH}",  # January 31, 2024
    rf"{_DAY} [^\W\d]{{3,12}}\.? (?:19|20)\d\d",  # a month in any language
    r"\d{2,4} ?[年년] ?\d\d? ?[月월](?: ?\d\d? ?[日일])?|(?:19|20)\d{6}(?=t\d)",
)
_COMPACT_DATE = r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])"  # 20240131
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? |[^\W\d]+\.?, )?"
_CURRENCY = (
    r"(?:[a-z]{0,3}\$|usd|eur|gbp|chf|jpy|cny|inr|cad|aud|nzd|sek|nok|dkk|pln|brl|zar|mxn|kr|rs|rp|fr"
    r"|aed|ars|bdt|clp|cop|czk|egp|etb|ghs|hkd|huf|idr|ils|kes|krw|lkr|myr|ngn|php|pkr|rmb|ron|rub|rwf|sar"
    r"|sgd|thb|try|twd|tzs|uah|ugx|vnd|xaf|xof|[ktu]sh|s/|rm?(?= |[\d,]+[.,]\d\d))\.?"
)
_UNIT = r"(?:[^\W\d]|[%‰°$'\"′″/·]){1,12}(?:\^?[23])?\.?"
_ZONE = r"(?:z|[-+][\d:]+| [a-z]{3,4}(?:[-+][\d:]+)?)"
_REMARK = r"(?: ?\([^\d()]{1,12}\)|\*{1,3})?"  # (Tue), (est.), or a footnote's star


@cache
def _patterns() -> dict[str, re.Pattern[str]]:
    """By what the values are. They are matched in lower case, with any currency's sign as $."""
    day = "|".join(_DATES)
    return {
        "dates": re.compile(
            rf"'?(?:{_CLOCK}(?: ?[ap]m)?,? (?:on )?)?{_WEEKDAY}(?:{day})\.?"
            rf"(?:(?:[t:_]|,? (?:at |- )?)\d.*| г\.?)?{_REMARK}"
        ),
        "times": re.compile(
            rf"(?:-?\d+ days?,? \+?)?{_CLOCK}"
            rf"(?: ?[ap]\.?m\.?| ?uhr| ?h)?{_ZONE}?"
            r"|p(?:t?[\d.]+[ymdhs])+"
        ),
        "amounts": re.compile(
            rf"(?:[-+(≤≥~≈]|[<>]=?|approx\.?|about|ca\.?)? ?(?:{_CURRENCY} ?[-+(]?)?{_NUMBER}"
            rf"(?: ?{_UNIT}(?: ?{_NUMBER}(?: ?{_UNIT})?){{0,2}}"
            rf"|(?: {_UNIT}){{2,3}}|[.,/]?[-–—]|\+| p\.a\.| ?± ?{_NUMBER}| ?[x×] ?10\^?\d+{_UNIT})?"
            rf"\)?{_REMARK}|\d+(?: \d+)?/\d+(?: ?{_UNIT})?"
        ),
    }


_NOUNS = {"dates": "dates as text", "times": "times as text", "amounts": "numbers with a unit or a sign"}
_REMEDIES = {
    "dates": "Make a number of days, with pandas.to_datetime",
    "times": "Make a number of hours or minutes, with pandas.to_timedelta",
    "amounts": "Write them as plain numbers in one unit",
}


def check_measures(name: str, levels: pd.Index) -> None:
    """Refuse, or point out, a text predictor whose many labels are nearly all dates, times or amounts."""
    if len(levels) <= _FEW:
        return
    sample = [_folded(str(label)) for label in levels.to_numpy(dtype=object)[:: len(levels) // 200 + 1]]
    if sum(any(map(str.isdigit, label)) for label in sample) < 0.8 * len(sample):
        return
    if all(re.fullmatch(_COMPACT_DATE, label) for label in sample):
        sample = [f"{label[:4]}-{label[4:6]}-{label[6:]}" for label in sample]
    if sum(bool(re.fullmatch(r"-?\d+(?:\.\d+)?", label)) for label in sample) > 0.8 * len(sample):  # codes?
        return
    counts = {
        what: sum(bool(p.fullmatch(s)) for s in sample if len(s) < 60) for what, p in _patterns().items()
    }
    # Codes such as "1A", "1B" and "2A" have far fewer numbers than labels.
    if len({tuple(re.findall(r"\d+", label)) for label in sample}) <= len(sample) / 2:
        counts["amounts"] = 0
    what = max(counts, key=counts.__getitem__)
    if counts[what] < 0.8 * len(sample):
        return
    message = (
        f"Column {shown(name)} holds {_NOUNS[what]}, such as {listing(levels, 3)}, and "
        f"{'would become' if len(levels) > _MANY else 'becomes'} a factor of {len(levels):,} levels. "
        f"{_REMEDIES[what]}, or write C({name if name.isidentifier() else f'`{name}`'}) if they are labels."
    )
    if len(levels) > _MANY:
        raise DataError(message)
    warn(message)


def _folded(label: str) -> str:
    text = " ".join(unicodedata.normalize("NFKC", label).lower().replace("−", "-").split())
    return text if text.isascii() else "".join("$" if unicodedata.category(c) == "Sc" else c for c in text)
