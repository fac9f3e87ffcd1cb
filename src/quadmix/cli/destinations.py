"""Where results go. Every destination is checked before any work is done."""

import os
import sys
from argparse import Namespace
from itertools import combinations
from pathlib import Path

from quadmix.cli.flags.arguments import input_paths
from quadmix.disk import check_writable
from quadmix.errors import QuadmixError
from quadmix.extras import require

FORMATS = {".csv": "csv", ".json": "json", ".md": "markdown", ".tex": "latex"}
_NOT_WRITTEN = {".xlsx", ".xls", ".ods", ".parquet", ".dta", ".sav", ".tsv", ".html", ".pdf", ".gz", ".zip"}
_PICTURES = (".png", ".svg", ".pdf")


def check_destinations(options: Namespace) -> None:
    """Raise unless each output can be written, and is neither an input nor another output."""
    given = {
        "--output": options.output,
        "--plot": options.plot,
        "--report": options.report,
        "--save": options.save,
    }
    outputs = {flag: path for flag, path in given.items() if path is not None}
    for flag, path in outputs.items():
        if path in ("", "-"):
            raise QuadmixError(f"{flag} needs the name of a file. Without --output, the result is printed.")
        for source in input_paths(options):
            if _same_file(path, source):
                name = "standard input" if source == "-" else source
                raise QuadmixError(f"{flag} {path} would overwrite the input, {name}. Choose another name.")
        check_writable(path)
    for (flag, path), (other_flag, other) in combinations(outputs.items(), 2):
        if _same_file(path, other):
            raise QuadmixError(f"{flag} and {other_flag} both name {path}. Give each its own file.")
    if options.format is None and suffix(options.output) in _NOT_WRITTEN:
        raise QuadmixError(
            f"quadmix does not write {suffix(options.output)} files. End --output in {', '.join(FORMATS)} "
            "or .txt; for a web page, give --report."
        )
    if options.report is not None and suffix(options.report) not in ("", ".html", ".htm"):
        raise QuadmixError(
            f"The report is a web page: end --report {options.report} in .html. A browser can print it."
        )
    if options.plot is not None:
        if suffix(options.plot) not in _PICTURES:
            raise QuadmixError(
                f"--plot {options.plot} names no picture format. End it in {', '.join(_PICTURES)}."
            )
        require("matplotlib", "plot", "--plot")


def suffix(path: str | None) -> str:
    return Path(path or "").suffix.lower()


def _same_file(output: str, other: str) -> bool:
    """Also through symbolic links, hard links, and a shell's `< file`."""
    try:
        found = os.fstat(sys.stdin.fileno()) if other == "-" else os.stat(other)
        return os.path.isfile(output) and os.path.samestat(os.stat(output), found)
    except OSError:
        return os.path.realpath(output) == os.path.realpath(other)
