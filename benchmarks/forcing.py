"""The `--sparse` option of the accuracy scripts, whose designs are too small to take that solver unasked."""

import argparse

from quadmix.solvers import paths


def add_sparse_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--sparse", action="store_true", help="fit every design with the sparse solver")


def forced_method(arguments: argparse.Namespace) -> str | None:
    """With `--sparse`, the method to ask for; it is sparse at any size for the rest of this process."""
    if not arguments.sparse:
        return None
    if not hasattr(paths, "_FEW_COLUMNS"):
        raise SystemExit("--sparse: this quadmix has no threshold for a sparse solver (paths._FEW_COLUMNS).")
    paths._FEW_COLUMNS = -1
    return "multi-group"
