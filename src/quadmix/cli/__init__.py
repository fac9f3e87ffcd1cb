"""The command line."""

import io
import os
import sys
import warnings
from collections.abc import Sequence
from functools import partial

from quadmix.cli.commands import run
from quadmix.cli.flags.arguments import parse
from quadmix.cli.flags.flag_wording import in_flags, own_words, with_renames
from quadmix.errors import QuadmixError, QuadmixWarning
from quadmix.results.display.render import escape

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status: 0 for success, 2 for a mistake in the input."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A file or a pipe gets UTF-8 in any locale, so that no label is lost.
        sys.stdout.reconfigure(encoding=None if sys.stdout.isatty() else "utf-8", errors="backslashreplace")
    wording = partial(in_flags, words=own_words(sys.argv[1:] if arguments is None else arguments))
    renames = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", QuadmixWarning)
            options = parse(arguments)
            renames = options.rename
            text, notes = run(options, wording)
        try:
            if text:
                print(text, flush=True)
        finally:
            for note in notes:
                _say("note", note)
            for message in dict.fromkeys(str(warning.message) for warning in caught):
                _say("warning", wording(message))
    except SystemExit:  # argparse has printed the help or the version
        return 0
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python flushes again as it exits
        return 141
    except KeyboardInterrupt:
        return 130
    except (QuadmixError, OSError) as error:
        _say("error", with_renames(wording(str(error)), renames))
        return 2
    except MemoryError:
        _say("error", "There is not enough memory for these data and this model.")
        return 1
    return 0


def _say(kind: str, message: str) -> None:
    lines = "\n".join(escape(line, "text") for line in message.split("\n"))
    print(f"quadmix: {kind}: {lines}", file=sys.stderr)
