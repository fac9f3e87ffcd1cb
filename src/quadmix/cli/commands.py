"""The three commands. Each reads and checks all its files, and only then makes a fit and a table."""

from argparse import Namespace

from quadmix import model
from quadmix.cli import outputs
from quadmix.cli.flags.prior_flags import parse_priors
from quadmix.cli.inputs import model_tables
from quadmix.cli.inputs.given_files import Files
from quadmix.cli.inputs.model_tables import BY_ROW, Population
from quadmix.cli.inputs.neighbour_files import structures
from quadmix.cli.inputs.target_files import Outcome
from quadmix.cli.outputs import Printed, Result
from quadmix.design.build import in_use
from quadmix.design.coding.encoder import Encoder
from quadmix.errors import QuadmixError
from quadmix.families.by_name import as_family, options_of
from quadmix.families.family import Family
from quadmix.results.fit import Fit
from quadmix.results.known_totals.calibrated import Calibrated
from quadmix.saved.loading import read_record


def run(options: Namespace) -> Printed:
    """Run the command that `options` name, and return what to print."""
    outputs.check_destinations(options)
    result = {"fit": _fit, "predict": _predict, "poststratify": _poststratify}[options.command](
        Files(options)
    )
    if options.plot is not None:
        outputs.draw(result, options)
    return outputs.write(result, options)


def _fit(files: Files) -> Result:
    options, family = files.options, _family(files.options)
    slots = {
        "shape": family.has_shape,
        "thresholds": family.by_category == "intercept",
        "rho": options.neighbours is not None,
    }
    priors = parse_priors(options.prior, [slot for slot, present in slots.items() if present])
    survey, population = model_tables.survey_and_census(files, family)
    structure = structures(files, [survey] if population is None else [survey, population.census])
    files.check_flags()
    passed = {name: getattr(options, name) for name in (*BY_ROW, "missing", "tol")}
    fit = model.fit(options.formula, survey, priors=priors, family=family, structure=structure, **passed)
    if options.save is not None:
        fit.save(options.save)  # now, so that a census that does not match cannot cost a long fit
    return Result(fit, None, files.notes) if population is None else _estimates(fit, population, files)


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
    fit, outcome = _saved(options.saved)
    rows = model_tables.rows_for(files, outcome.encoder)
    files.check_flags()
    table = fit.predict(rows, kind=options.kind, new_levels=options.new_levels or "prior", prob=options.prob)
    return Result(fit, table, files.notes)


def _poststratify(files: Files) -> Result:
    fit, outcome = _saved(files.options.saved)
    population = model_tables.census_for(files, outcome)
    files.check_flags()
    return _estimates(fit, population, files)


def _estimates(fit: Fit, population: Population, files: Files) -> Result:
    options, (census, margins) = files.options, population
    by = options.by[0] if options.by and len(options.by) == 1 else options.by
    common = {"weights": options.census_weights, "new_levels": options.new_levels or "prior"}
    source: Fit | Calibrated = fit
    if margins:
        source = fit.calibrate(census, [m.targets for m in margins], se=[m.se for m in margins], **common)
    table = source.poststratify(census, by=by, prob=options.prob, **common)
    return Result(fit, table, [*files.notes, *(margin.note for margin in margins)], calibrated=bool(margins))


def _saved(path: str) -> tuple[Fit, Outcome]:
    record = read_record(path)
    if not isinstance(record.encoder, Encoder):
        raise QuadmixError(f"{path} was fitted to matrices, so it has no formula to apply. Use it in Python.")
    return Fit(record), Outcome(record.encoder, record.binary_outcome)
