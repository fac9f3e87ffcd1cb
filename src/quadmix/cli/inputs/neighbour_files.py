"""`--neighbours FILE`: the map of neighbours, the grouping factor that it is for, and its prior."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from quadmix.arrays import Ints
from quadmix.cli.flags.prior_flags import spatial_priors
from quadmix.cli.inputs.given_files import Files, every_column
from quadmix.design.frames.conversion import factorize
from quadmix.design.frames.labels import plain, texts
from quadmix.design.frames.spellings import near_matches
from quadmix.disk import reading
from quadmix.errors import DataError, PriorError, warn
from quadmix.formula.expressions import parse_expression
from quadmix.formula.parse import parse_formula
from quadmix.geography.adjacency import neighbours
from quadmix.geography.area_keys import Match, match_areas
from quadmix.geography.shape_files import is_of_shapes, json_in_bytes
from quadmix.geography.shapes import Shapes, read_shapes
from quadmix.priors.structures.kinds import BYM2, Structure
from quadmix.readers.file_table import table_in
from quadmix.readers.keys import matched
from quadmix.readers.source import Kinds
from quadmix.readers.stored import Stored
from quadmix.readers.unpacking import opened
from quadmix.wording import count_of, listing, shown

_SMALL_CODES = 100  # whole numbers below this, as of age groups, are among a map's codes by chance


@dataclass(frozen=True)
class Borders:
    """Areas as a file spells them, and which of them touch."""

    areas: pd.Index
    size: int  # the file's areas at their finest: its shapes may be states, and name their regions too
    pairs: Callable[[], Ints]  # (pairs, 2) positions among the areas


def structures(files: Files, tables: Sequence[pd.DataFrame]) -> dict[str, Structure]:
    """The `structure` of a fit. `tables` are the survey and any census, all of whose areas get an effect."""
    options, kinds = files.options, spatial_priors(files.options.prior)
    if options.neighbours is None:
        for term, kind in kinds.items():
            raise PriorError(f'--prior "{term}={kind.__name__}" needs --neighbours FILE.')
        return {}
    factors = _factors(options.formula, tables)
    if not factors:
        raise PriorError(
            "--neighbours is for a term of areas, and the formula has none. Add one, as in (1|state)."
        )
    for term in (term for term in kinds if term.rpartition("|")[2] not in factors):
        raise PriorError(f"--prior names the term {shown(term)}, and a map can go to {listing([*factors])}.")
    named = {term.rpartition("|")[2] for term in kinds}
    borders = _read(
        files, {name: own for name, own in factors.items() if name in named or not kinds}, named=bool(kinds)
    )
    factors = {name: factors[name] for name in borders}
    chosen = kinds or {f"1|{_matching(borders, factors, options.neighbours)}": BYM2}
    found: dict[str, Structure] = {}
    for term, kind in chosen.items():
        factor = term.rpartition("|")[2]
        lists = _lists(borders[factor], factor, factors[factor], options.neighbours)
        found[term] = kind(lists, _from_pairs=True)  # so that a later census may have further islands
        areas = borders[factor].areas
        spare = areas[matched(areas, factors[factor]) < 0]
        files.notes.append(
            f"{options.neighbours} gives {term} the structure {kind.__name__}."
            + (f" Its areas in no table are {listing(spare, 5)}." if len(spare) else "")
        )
    return found


def _factors(formula: str, tables: Sequence[pd.DataFrame]) -> dict[str, pd.Index]:
    """The labels of each grouping factor that is a column, or several in mm()."""
    found = {}
    for group in parse_formula(formula, [*tables[0].columns]).groups:
        columns = [parse_expression(source).column for source in group.sources]
        if None not in columns and (len(columns) == 1 or group.membership):
            first, *others = (
                factorize(table[name])[1] for table in tables for name in columns if name in table
            )
            found[group.factor] = plain(first.append(others).unique()).unique()
    return found


def _read(files: Files, factors: Mapping[str, pd.Index], *, named: bool) -> dict[str, Borders]:
    """The file as it would serve each factor. Shapes that have none of a factor's labels leave it out."""
    source = files.source("neighbours")
    with reading(source.path), opened(source.path) as content:
        if not is_of_shapes(source.path, content.head):
            table = files.met(table_in(content, source, files.wanted(source, every_column())))
            return dict.fromkeys(factors, _of_pairs(table, factors, files.kinds))
        shapes = read_shapes(json_in_bytes(content.whole().read(), source.path))
    found, errors = {}, {}
    for name, labels in factors.items():
        try:
            found[name] = _of_shapes(shapes, match_areas(shapes, labels, files.options.neighbours_key))
        except DataError as error:
            errors[name] = re.sub(r"\bkey=(')?", lambda at: f"--neighbours-key {at[1] or 'NAME'}", str(error))
    for name in sorted(errors, key=lambda name: len(factors[name]), reverse=True)[:1]:
        # The factor with the most labels is the likeliest to be meant, so a doubt about its key stands.
        likeliest = all(len(factors[name]) > len(factors[other]) for other in found)
        if named or not found or (likeliest and "--neighbours-key" in errors[name]):
            raise DataError(f"{source.path}, for {shown(name)}: {errors[name]}")
    return found


def _of_shapes(shapes: Shapes, match: Match) -> Borders:
    areas = match.labels.levels

    def pairs() -> Ints:
        lists = neighbours(shapes, key=match.key)
        ends = [end for area, others in lists.items() for other in others for end in (area, other)]
        return areas.get_indexer(pd.Index(ends)).reshape(-1, 2)

    return Borders(areas, shapes.count, pairs)


def _pair_columns(table: Stored, factors: Mapping[str, pd.Index]) -> list[str]:
    """All columns; or of more than two, those that hold a factor's labels, if just two do."""
    if len(table.columns) > 2:
        values = {name: pd.Index(column.as_cells().values) for name, column in table.columns.items()}
        for labels in sorted(factors.values(), key=len, reverse=True):
            shared = {name: int((matched(labels, own) >= 0).sum()) for name, own in values.items()}
            names = [name for name, own in values.items() if 2 * shared[name] > min(len(own), len(labels))]
            if len(names) == 2:
                warn(
                    f"The pairs of {table.source.path} are read from {listing(names)}, and all count alike. "
                    f"Left out: {listing([name for name in values if name not in names])}."
                )
                return names
    return [*table.columns]


def _of_pairs(table: Stored, factors: Mapping[str, pd.Index], kinds: Kinds) -> Borders:
    path, names = table.source.path, _pair_columns(table, factors)
    if len(names) != 2:
        raise DataError(
            f"{path} has {count_of(len(names), 'column')} ({listing(names)}). Give --neighbours a table of "
            "two, with a pair of neighbouring areas in each row; or GeoJSON."
        )
    frame = replace(table.select({name: name for name in names}), mentions=None).frame(
        Kinds(labels=names, missing=kinds.missing)
    )
    codes, areas = pd.factorize(frame.astype(object).to_numpy().ravel())
    labels, pairs = plain(pd.Index(areas)), codes.reshape(-1, 2)
    known = {label for own in (labels, *factors.values()) for label in texts(own)}
    numbered = names == ["0", "1"]  # as pandas calls columns that have no names
    if known.issuperset(names) or (not numbered and (known.intersection(names) or "".join(names).isdigit())):
        raise DataError(
            f"The first row of {path} holds the areas {listing(names)}, where the columns' names belong. "
            "Put a row such as area,neighbour above it."
        )
    return Borders(labels, len(labels), lambda: pairs[(pairs >= 0).all(axis=1)])


def _matching(borders: Mapping[str, Borders], factors: Mapping[str, pd.Index], path: str) -> str:
    """The factor with most of its labels in the file; among several, that which fills most of the file."""
    counts = {name: int((matched(own, borders[name].areas) >= 0).sum()) for name, own in factors.items()}
    fitting = [name for name, own in factors.items() if 2 * counts[name] >= len(own) > 0]
    filling = [name for name in fitting if 2 * counts[name] > borders[name].size]
    if not any(counts.values()):
        examples = "; ".join(f"{shown(name)} has {listing(own, 3)}" for name, own in factors.items())
        areas = listing(next(iter(borders.values())).areas, 5)
        raise DataError(
            f"No grouping factor has the areas of {path}, which are {areas}: {examples}. "
            "Use the same names or codes in both."
        )
    sure = filling or [n for n in fitting if factors[n].dtype.kind != "i" or factors[n].max() >= _SMALL_CODES]
    if len(sure) == 1:
        return sure[0]
    rivals = sorted((name for name in factors if counts[name]), key=counts.__getitem__, reverse=True)
    shares = ", ".join(f"{counts[name]} of the {len(factors[name])} of {shown(name)}" for name in rivals)
    raise DataError(
        f"It is not clear which grouping factor {path} is for. Of the labels, it has {shares}. Name the "
        f'right one, as in --prior "1|{rivals[0]}=BYM2".'
    )


def _lists(borders: Borders, factor: str, labels: pd.Index, path: str) -> dict[Any, list[Any]]:
    """Each area's neighbours, spelt as in the data. An area that the file lacks has none."""
    places = matched(labels, borders.areas)
    lone = labels[places < 0]
    if len(lone) == len(labels):
        raise DataError(
            f"No label of {shown(factor)} is in {path}: the data have {listing(labels, 5)}, and the file has "
            f"{listing(borders.areas, 5)}. Use the same names or codes in both."
        )
    if near := near_matches(lone, borders.areas):
        raise DataError(f"Labels of {shown(factor)} nearly match those of {path}: {near}. Write them alike.")
    if len(lone):
        warn(
            f"{path} lacks {count_of(len(lone), 'area')} of {shown(factor)}: {listing(lone, 20)}. Each is "
            "taken as an island, with an independent effect. If it has neighbours, add it or correct "
            "its label."
        )
    areas = _like(borders.areas, labels, factor, path)
    areas[places[places >= 0]] = labels[places >= 0].to_numpy(dtype=object)
    twins = near_matches(borders.areas.delete(places[places >= 0]), labels)
    if twins or len(set(areas)) < len(areas):
        twins = twins or listing(borders.areas[pd.Index(areas).duplicated(keep=False)])
        raise DataError(f"{path} writes an area in several ways: {twins}. Write them alike.")
    lists: dict[Any, list[Any]] = {area: [] for area in (*areas, *lone)}
    for one, other in areas[borders.pairs()]:
        lists[one].append(other)
        lists[other].append(one)
    return lists


def _like(areas: pd.Index, labels: pd.Index, factor: str, path: str) -> Any:
    """The file's areas as numbers or as text, as the data's labels are: a later census may have them."""
    spelt = texts(areas).copy()
    if labels.dtype.kind not in "iuf":
        widths = set(map(len, texts(labels)))
        padded = len(widths) == 1 and all(map(str.isdigit, (*texts(labels), *spelt)))
        return np.array([area.zfill(max(widths)) for area in spelt], dtype=object) if padded else spelt
    numbers = pd.Index(pd.to_numeric(spelt, errors="coerce"))
    if numbers.hasnans:
        raise DataError(
            f"{shown(factor)} holds numbers, but {path} has {listing(areas[numbers.isna()])} too. Correct "
            f"them, or give --labels {factor!r}."
        )
    return plain(numbers).to_numpy(dtype=object, copy=True)
