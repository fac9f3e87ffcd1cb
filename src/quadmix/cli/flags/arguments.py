"""The commands and their flags."""

import argparse
import textwrap
from collections.abc import Callable, Sequence
from functools import cache
from importlib.metadata import version
from itertools import product
from typing import NoReturn

from quadmix.cli.flags import flag_values
from quadmix.errors import QuadmixError
from quadmix.families.by_name import FAMILIES

_EXAMPLE = r"""From a survey, a census and a table of areas to a report with a map:

  quadmix fit "bush ~ female*black + v_prev + (1|age) + (1|state)" polls.csv \
      --family binomial --join states.csv \
      --census census.csv --census-weights N --by state \
      --shapes states.geojson --report report.html"""
_TABLE = "CSV or other delimited text, Parquet, Excel, Stata or SPSS; - is standard input"
_KEY = "the GeoJSON property that names the areas, if several fit"
_SAVED = "a file from quadmix fit --save, or from fit.save in Python"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise QuadmixError(f"{message}. See {self.prog} --help.")


@cache
def _parsers() -> tuple[argparse.ArgumentParser, dict[str, _Parser]]:
    """The program's parser, and that of each command."""
    parser = _Parser(
        prog="quadmix",
        description=f"Bayesian multilevel regression and poststratification.\n\n{_EXAMPLE}",
        epilog="quadmix COMMAND --help lists a command's flags.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"quadmix {version('quadmix')}")
    parser.set_defaults(
        **dict.fromkeys(("data", "census", "saved", "neighbours", "shapes", "by", "save", "plot", "report")),
        targets=[],
        title=None,
        min_size=None,
    )
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, purpose: str, arguments: str, example: str = "") -> argparse.ArgumentParser:
        return commands.add_parser(
            name,
            help=purpose,
            usage=f"%(prog)s {arguments} [flags]",
            description=f"{purpose}\n\n{example}",
            formatter_class=parser.formatter_class,
            allow_abbrev=False,  # one that works today would break when a flag is added
        )

    fit = command("fit", "Fit a model, and poststratify it if a census is given.", "FORMULA DATA", _EXAMPLE)
    fit.add_argument("formula", metavar="FORMULA", help='in lme4 syntax and in quotes: "y ~ x + (1|group)"')
    fit.add_argument("data", metavar="DATA", help=_TABLE)
    _model(fit)
    _tables(fit)
    _poststratification(fit).add_argument("--census", metavar="FILE", help="the population's table")
    _output(fit, plot=True).add_argument("--save", metavar="FILE", help="save the fit")
    _reading(fit, "--", "--census-", "--join-", "--targets-", "--neighbours-")

    predict = command("predict", "Predict each row of a table from a saved fit.", "FIT DATA")
    predict.add_argument("saved", metavar="FIT", help=_SAVED)
    predict.add_argument("data", metavar="DATA", help=_TABLE)
    predict.add_argument(
        "--kind", choices=["mean", "response"], default="mean", help="response adds the residual noise"
    )
    _new_levels(predict)
    _tables(predict)
    _output(predict, plot=False)
    _reading(predict, "--", "--join-")

    poststratify = command("poststratify", "Poststratify a saved fit.", "FIT CENSUS")
    poststratify.add_argument("saved", metavar="FIT", help=_SAVED)
    # Not nargs="?", which would miss a file that follows a flag.
    poststratify.add_argument("population", metavar="CENSUS", help=_TABLE).required = False
    _poststratification(poststratify).add_argument("--census", metavar="FILE", help="the same as CENSUS")
    _tables(poststratify)
    _output(poststratify, plot=True)
    _reading(poststratify, "--census-", "--join-", "--targets-")
    return parser, commands.choices


def flags() -> set[str]:
    """The flags of all commands."""
    return {flag for parser in _parsers()[1].values() for flag in parser._option_string_actions}


def input_paths(options: argparse.Namespace) -> list[str]:
    """Every file that a command reads."""
    single = (options.data, options.census, options.saved, options.neighbours, options.shapes)
    return [path for path in (*single, *options.join, *options.targets) if path is not None]


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    """The options of one command. Those that only other commands have are there too, unset."""
    parser, commands = _parsers()
    options = parser.parse_args(arguments)
    refuse = commands[options.command].error
    if options.command == "poststratify":
        if (options.population is None) == (options.census is None):
            refuse("Give one census file")
        options.census = options.population if options.census is None else options.census
    for name, value in vars(options).items():
        flag, owner = f"--{name.replace('_', '-')}", name.partition("_")[0]
        if options.command == "fit" and name in ("by", "new_levels", "targets", "shapes", "without_group"):
            owner = "census"
        if not value or owner == name or owner not in ("census", "join", "targets", "neighbours", "shapes"):
            continue
        if not (files := getattr(options, owner)):
            refuse(f"{flag} needs --{owner} FILE")
        if isinstance(files, list) and len(value) not in (1, len(files)):
            refuse(f"Give {flag} once for all files of --{owner}, or once for each")
    if options.shapes is not None and options.report is None and options.plot is None:
        refuse("--shapes is for a map, and needs --report FILE or --plot FILE")
    if options.shapes is not None and not options.by:
        refuse("--shapes needs --by COLUMN, the census column that names the shapes")
    for flag, value in (("--title", options.title), ("--min-size", options.min_size)):
        if options.report is None and value is not None:
            refuse(f"{flag} needs --report FILE")
    if input_paths(options).count("-") > 1:
        refuse("Only one table can come from standard input")
    options.rename = flag_values.renames(options.rename, input_paths(options))
    return options


def _model(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("model").add_argument
    add(
        "--family",
        choices=list(FAMILIES),
        default="gaussian",
        metavar="NAME",
        help="gaussian, the default; binomial for yes or no; poisson or negative-binomial for counts; "
        "ordinal for a scale; categorical for a choice",
    )
    add("--link", help="for a binomial or ordinal model: logit, the default, or probit")
    add(
        "--available",
        action="append",
        default=[],
        type=flag_values.pair,
        metavar="CATEGORY=COLUMN",
        help="repeatable, for a categorical model: the column that says where a category can be chosen",
    )
    add("--sigma-by", metavar="COLUMN", help="for a gaussian model: a residual sd for each of its labels")
    add("--separate-scales", action="store_true", help="for a categorical model: an sd for each category")
    add(
        "--prior",
        action="append",
        default=[],
        metavar="NAME=PRIOR",
        help='repeatable: "meals=Normal(0, 2)", "sd(1|county)=HalfNormal(50)"; NAME is a parameter as '
        "printed, or one of intercept, fixed, sd, cor, sigma, shape, thresholds and rho. With --neighbours, "
        '"1|state=ICAR" or "1|state=BYM2" chooses the term and its structure',
    )
    add("--neighbours", metavar="FILE", help="pairs of areas, or GeoJSON: a spatial prior for their effects")
    add("--neighbours-key", metavar="NAME", help=_KEY)
    add("--trials", metavar="COLUMN", help="the trials behind each count of successes")
    add("--survey-weights", metavar="COLUMN", help="sampling weights, in any units")
    add("--weights", metavar="COLUMN", help="precisions, as in lme4; not survey weights")
    add("--frequencies", metavar="COLUMN", help="how many times each row occurred")
    add("--se", metavar="COLUMN", help="known standard errors")
    add("--missing", choices=["drop", "raise"], default="drop", help="incomplete rows (default: drop)")
    add("--tol", type=float, help="the numerical error wanted, in posterior sds")


def _tables(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("bringing tables together").add_argument
    add(
        "--join",
        action="append",
        default=[],
        metavar="FILE",
        help="repeatable: a table of areas, whose columns are added to the others on those that they share",
    )
    add(
        "--rename",
        action="append",
        default=[],
        type=flag_values.pair,
        metavar="OLD=NEW",
        help="repeatable: rename a column in every table that has it; with FILE:OLD=NEW, in one",
    )


def _poststratification(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("poststratification")
    add = group.add_argument
    add(
        "--by",
        action="extend",
        type=flag_values.columns,
        metavar="COLUMN[,COLUMN]",
        help="repeatable: one estimate for each of its values",
    )
    add("--census-weights", metavar="COLUMN", help="the people in each census row; default: one")
    add(
        "--targets",
        action="append",
        default=[],
        metavar="FILE",
        help="repeatable: known means or shares to calibrate to, by columns of the census",
    )
    add(
        "--without-group",
        action="append",
        default=[],
        metavar="FACTOR",
        help="repeatable: leave out the effects of a factor that only the survey has, such as the poll",
    )
    _new_levels(group)
    return group


def _new_levels(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--new-levels", choices=["prior", "raise"], help="group levels that the survey lacks (default: prior)"
    )


def _output(parser: argparse.ArgumentParser, *, plot: bool) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("output")
    add = group.add_argument
    add(
        "--prob",
        type=flag_values.probability,
        default=0.95,
        help="the probability in each interval (default: 0.95)",
    )
    add(
        "--format", choices=["text", "markdown", "latex", "csv", "json"], help="default: by --output, or text"
    )
    add("--output", "-o", metavar="FILE", help="write the result here")
    if plot:
        add("--plot", metavar="FILE", help="draw the result, as .png, .svg or .pdf")
        add("--report", metavar="FILE", help="write one HTML page: estimates, checks, model and warnings")
        add("--title", metavar="TEXT", help="the report's heading")
        add(
            "--min-size",
            type=flag_values.size,
            metavar="NUMBER",
            help="the fewest respondents whose answers the report shows (default: 5)",
        )
        add("--shapes", metavar="FILE", help="GeoJSON of the areas of --by: a map in --report and --plot")
        add("--shapes-key", metavar="NAME", help=_KEY)
    return group


def _reading(parser: argparse.ArgumentParser, first: str, *others: str) -> None:
    """The flags on a file's form. Those of the `first` file are listed, and stand for the `others`."""
    more = ", ".join(f"{prefix}encoding" for prefix in others)
    text = f"Needed only where a message asks for one. Other files have the first four as {more} and so on."
    add = parser.add_argument_group(
        "reading tables", textwrap.fill(text, 76, break_on_hyphens=False)
    ).add_argument
    whose = "the data's" if first == "--" else "the census's"
    forms: tuple[tuple[str, Callable[[str], str], str, str], ...] = (
        ("encoding", str, "NAME", "text encoding, such as cp1251"),
        ("separator", flag_values.separator, "CHARACTER", "column separator, or tab"),
        ("decimal", flag_values.decimal, "{point,comma}", "decimal mark"),
        ("sheet", str, "NAME", "Excel sheet"),
    )
    for prefix, (name, read, value, purpose) in product((first, *others), forms):
        add(
            prefix + name,
            action="append" if prefix in ("--join-", "--targets-") else "store",
            type=read,
            metavar=value,
            help=f"{whose} {purpose}" if prefix == first else argparse.SUPPRESS,
        )
    add("--na", action="append", default=[], metavar="TEXT", help="repeatable: a cell that means missing")
    add("--labels", action="append", default=[], metavar="COLUMN", help="repeatable: read it as categories")
    add("--numbers", action="append", default=[], metavar="COLUMN", help="repeatable: read it as numbers")
