"""The three commands. Each reads and checks all its files, and only then makes a fit and a table."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace

from quadmix import model
from quadmix.cli import outputs
from quadmix.cli.destinations import check_destinations
from quadmix.cli.flags.prior_flags import parse_priors
from quadmix.cli.inputs import model_tables
from quadmix.cli.inputs.given_files import Files
from quadmix.cli.inputs.model_tables import BY_ROW, Population
from quadmix.cli.inputs.neighbour_files import structures
from quadmix.cli.outputs import Printed, Result
from quadmix.design.build import in_use
from quadmix.design.coding.encoder import Encoder
from quadmix.errors import QuadmixError, kept_warnings
from quadmix.families.by_name import as_family, options_of
from quadmix.families.family import Family
from quadmix.formula.parse import variables
from quadmix.results.fit import Fit
from quadmix.results.record import Record
from quadmix.saved.loading import read_record
from quadmix.wording import listing


def run(options: Namespace, wording: Callable[[str], str]) -> Printed:
    """Run the command that `options` name, and return what to print. `wording` puts a message in flags."""
    check_destinations(options)
    result = {"fit": _fit, "predict": _predict, "poststratify": _poststratify}[options.command](
        Files(options)
    )
    if options.plot is not None:
        outputs.draw(result, options)
    if options.report is not None:
        outputs.write_report(result, options, wording)
    return outputs.write(result, options)


def _fit(files: Files) -> Result:
    options, family = files.options, _family(files.options)
    slots = {
        "shape": family.has_shape,
        "thresholds": family.by_category == "intercept",
        "rho": options.neighbours is not None,
    }
    priors = parse_priors(options.prior, [slot for slot, present in slots.items() if present])
    with kept_warnings() as warned:
        survey, population = model_tables.survey_and_census(files, family)
        structure = structures(files, [survey] if population is None else [survey, population.census])
    files.check_flags()
    passed = {name: getattr(options, name) for name in (*BY_ROW, "missing", "tol")}
    fit = model.fit(options.formula, survey, priors=priors, family=family, structure=structure, **passed)
    if options.save is not None:
        fit.save(options.save)  # now, so that a census that does not match cannot cost a long fit
    result = Result(fit, None, files.notes, warned)
    if population is None:
        return result
    held = variables(options.formula, survey.columns).columns
    has_areas = any(name in survey and name not in held for name in options.by or ())
    return _with_estimates(replace(result, survey=survey if has_areas else None), population, options)


def _family(options: Namespace) -> Family:
    choices = in_use(
        available=dict(options.available) or None, shared_scales=False if options.separate_scales else None
    )
    if choices and as_family(options.family).by_category != "everything":
        raise QuadmixError("--available and --separate-scales are for --family categorical. Leave them out.")
    if options.sigma_by is not None and "sigma_by" not in options_of(as_family(options.family)):
        raise QuadmixError("--sigma-by is for --family gaussian. Leave it out.")
    return as_family(options.family, options.link, **choices, **in_use(sigma_by=options.sigma_by))


def _predict(files: Files) -> Result:
    options = files.options
    record, encoder = _saved(options.saved)
    fit, rows = Fit(record), model_tables.rows_for(files, encoder)
    files.check_flags()
    table = fit.predict(rows, kind=options.kind, new_levels=options.new_levels or "prior", prob=options.prob)
    return Result(fit, table, files.notes)


def _poststratify(files: Files) -> Result:
    record, encoder = _saved(files.options.saved)
    with kept_warnings() as warned:
        population = model_tables.census_for(files, record, encoder)
    files.check_flags()
    return _with_estimates(Result(Fit(record), None, files.notes, warned), population, files.options)


def _with_estimates(result: Result, population: Population, options: Namespace) -> Result:
    census, margins, shapes, groups = population
    by = options.by[0] if options.by and len(options.by) == 1 else options.by
    common = {
        "weights": options.census_weights,
        "new_levels": options.new_levels or "prior",
        "groups": groups,
    }
    calibrated = None
    if margins:
        calibrated = result.fit.calibrate(
            census, [m.targets for m in margins], se=[m.se for m in margins], **common
        )
    table = (calibrated or result.fit).poststratify(census, by=by, prob=options.prob, **common)
    notes = [*result.notes, *(margin.note for margin in margins)]
    if options.without_group:
        notes.append(f"The estimates leave out the group effects of {listing(options.without_group)}.")
    return replace(
        result, table=table, notes=notes, calibrated=calibrated, census=census, shapes=shapes, groups=groups
    )


def _saved(path: str) -> tuple[Record, Encoder]:
    record = read_record(path)
    if not isinstance(record.encoder, Encoder):
        raise QuadmixError(f"{path} was fitted to matrices, so it has no formula to apply. Use it in Python.")
    return record, record.encoder
