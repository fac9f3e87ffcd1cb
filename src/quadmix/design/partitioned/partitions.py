"""From a formula and a Dask frame to an encoder, and the means to code each partition where it lies."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from quadmix.design.build import in_use
from quadmix.design.coding.encoder import Encoder
from quadmix.design.coding.evaluation import Scope
from quadmix.design.coding.slips import warn_of_slips
from quadmix.design.origins.products import Moments, Origins, find_origins, predictor_moments
from quadmix.design.partitioned.passes import Answers, Questions, learn_in_passes
from quadmix.design.request import GivenLevels, Request
from quadmix.design.response import RowReport
from quadmix.design.rows import Rows
from quadmix.errors import DataError
from quadmix.extras import require
from quadmix.families.family import Family


@dataclass(frozen=True)
class PartitionReader:
    """Codes one partition of the fit's own data. It can be pickled if the user's functions can."""

    request: Request
    encoder: Encoder

    def __call__(self, partition: pd.DataFrame) -> tuple[Rows, RowReport]:
        """The usable rows, of which there may be none."""
        scope, report = _scope(self.request, partition)
        chosen = range(len(self.encoder.terms))
        encoded = self.encoder.replay(scope.knowing(self.encoder.states), chosen, outcome=True)
        return encoded.rows, report

    def moments(self, predictors: list[str], partition: pd.DataFrame) -> Moments:
        """The `predictor_moments` of the usable rows; empty if there are none."""
        scope, report = _scope(self.request, partition)
        counts = self.request.response.frequencies(scope.table)
        return (
            predictor_moments(scope.knowing(self.encoder.states), counts, predictors) if report.used else []
        )


@dataclass(frozen=True)
class Partitioned:
    """A model on a Dask frame. No row has left its partition."""

    encoder: Encoder
    read: PartitionReader
    partitions: list[Any]  # delayed pandas frames, with the used columns alone
    report: RowReport  # on all partitions
    origins: Origins


def build_partitioned(
    formula: str,
    data: Any,
    *,
    family: Family | str = "gaussian",
    trials: str | None = None,
    weights: str | None = None,
    frequencies: str | None = None,
    se: str | None = None,
    survey_weights: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
    levels: Mapping[str, GivenLevels] | None = None,
) -> Partitioned:
    """Learn the encoder from all partitions. The options are those of `build`.

    One pass finds the levels and learns center(), scale() and poly(). Knots among many distinct values
    take another, as does each transform that gives a factor or is nested in a larger expression.
    """
    dask = require("dask", "dask", "Fitting a Dask frame")
    if survey_weights is not None:
        raise DataError(
            "survey_weights cannot be used with a Dask frame, as each row's part in the fit depends on all "
            "the others. Load the columns that the model uses, as in data[columns].compute(), and fit those."
        )
    given = in_use(trials=trials, weights=weights, frequencies=frequencies, se=se)
    for role, value in given.items():
        if not isinstance(value, str):
            raise DataError(f"With a Dask frame, {role} must be the name of a column. Add it with assign().")
    request = Request.of(formula, data, family, given, missing, context, levels)
    partitions = list(data[list(request.columns)].to_delayed())

    def ask(questions: Questions) -> list[Answers]:
        shared = dask.delayed(_Surveyor(questions), traverse=False)
        return list(dask.compute(*(shared(partition) for partition in partitions)))

    encoder, report = learn_in_passes(request, ask)
    warn_of_slips(encoder, report, data.dtypes)
    read = PartitionReader(request, encoder)

    def measure(predictors: list[str]) -> list[Moments]:
        shared = dask.delayed(partial(read.moments, predictors), traverse=False)
        return [part for part in dask.compute(*(shared(partition) for partition in partitions)) if part]

    return Partitioned(encoder, read, partitions, report, find_origins(encoder, measure))


@dataclass(frozen=True)
class _Surveyor:
    questions: Questions

    def __call__(self, partition: pd.DataFrame) -> Answers:
        return self.questions.answer(*_scope(self.questions.request, partition))


def _scope(request: Request, partition: pd.DataFrame) -> tuple[Scope, RowReport]:
    table, report = request.usable(partition, {})
    return Scope(table, request.context, {}), report
