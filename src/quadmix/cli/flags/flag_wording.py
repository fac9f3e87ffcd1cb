"""The library's messages as the command line gives them: with flags in place of Python.

No message is listed here. An argument that has a flag is rewritten as that flag. Advice that needs Python is
left out if the sentence offers something else, and is otherwise marked as such. Both kinds are found from
the library's own signatures, so a new message or argument needs no change here.
"""

import inspect
import re
from collections.abc import Collection, Iterable
from dataclasses import fields
from functools import cache

import quadmix
from quadmix.cli.flags.arguments import flags
from quadmix.cli.flags.flag_values import Rename
from quadmix.cli.flags.prior_flags import FAMILIES

_HELD = "\ue000(\\d+)\ue001"  # stands for a piece of text that no rule may touch
_QUOTED = r"""(?<![\w)])(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")|`[^`]*`|(?<=[\w)])(?<!\bdata)\[[^\]]*\]"""
_BRACKETS = r"\((?:[^()]|\((?:[^()]|\([^()]*\))*\))*\)"
_NOT_ENGLISH = ("tol", "se", "prob", "new_levels")
_PRIOR = rf"\w+{_BRACKETS}"


def in_flags(message: str, words: Iterable[str] = ()) -> str:
    """`message` for a user of the command line. Quoted text and `words`, such as paths, stay as they are.

    Examples
    --------
    >>> in_flags("Pass missing='raise' to refuse such rows.")
    'Pass --missing raise to refuse such rows.'
    >>> in_flags("Use fewer interactions, or pass the predictors to quadmix.fit_matrices.")
    'Use fewer interactions.'
    """
    held: list[str] = []

    def hold(text: str) -> str:
        held.append(text)
        return f"\ue000{len(held) - 1}\ue001"

    def restored(text: str) -> str:
        return re.sub(_HELD, lambda found: held[int(found[1])], text)

    own = [rf"(?<![\w.]){re.escape(word)}(?![\w=])" for word in sorted(words, key=len, reverse=True)]
    text = re.sub(
        "|".join([_QUOTED, _formula_arguments(), *own, "[\ue000\ue001]"]),
        lambda found: hold(found[0]),
        message,
    )
    text = re.sub(rf"\b(?:qm|quadmix)\.(?=(?:Priors|{'|'.join(FAMILIES)})\()", "", text)
    text = re.sub(
        rf"(?:\bpriors=)?\bPriors({_BRACKETS})",
        lambda found: hold(_prior_flags(restored(found[1][1:-1]))),
        text,
    )
    text = text.replace("pandas.to_numeric", "--numbers").replace("them as missing", "them as missing (--na)")
    slots = "|".join(field.name for field in fields(quadmix.Priors))
    text = re.sub(
        rf"(?<![\w(-])(?<!--prior )(?:{slots})=(?:{_PRIOR}|\{{[^}}]*\}}|(?![\w.]))",
        lambda found: hold(_prior_flags(restored(found[0]))),
        text,
    )
    flag_of = _flags(of_census="census" in text)
    names = "|".join(flag_of)

    def flag(found: re.Match[str]) -> str:
        value = restored(found[2] or "")
        if re.fullmatch(r"""(['"])[\w.-]+\1""", value):
            value = "COLUMN" if value[1:-1] == "column" else value[1:-1]
        elif found[3]:  # a class, such as Poisson()
            value = found[3].lower()
        return hold(f"{flag_of[found[1]]} {value}".rstrip())

    value = r"(?:(?:qm|quadmix)\.)?([A-Z]\w+)\(\)|\ue000\d+\ue001|[-+\w.]*\w"
    text = re.sub(rf"(?<![\w.-])({names})=({value})?", flag, text)
    # Without its "=", an argument is known by being no English word, or by opening a message in lower case.
    bare = rf"^(?:{names})(?= )|(?<=\bse or )weights|(?<![\w.(|-])(?:{'|'.join(_NOT_ENGLISH)})(?![\w(|])"
    text = re.sub(bare, lambda found: flag_of[found[0]], text)
    return restored(" ".join(map(_without_python, re.split(r"(?<=[.?]) (?=[A-Z])", text))))


def with_renames(message: str, renames: Iterable[Rename]) -> str:
    """An error with a reminder, if it names a column that the file itself calls something else."""
    named = [f"{old}={new}" for _, old, new in renames if repr(old) in message or repr(new) in message]
    if not named or message.startswith("--rename"):
        return message
    return f"{message} (Names are as after --rename {', '.join(named)}.)"


def own_words(arguments: Collection[str]) -> set[str]:
    """The paths and names in a command that could be taken for Python, such as fit.csv or a column se."""
    found = {
        word for argument in arguments for word in (argument, *re.findall(r"(?<![\w.-])[\w.]+", argument))
    }
    flagged = {argument.partition("=")[0] for argument in arguments}
    found |= {"se"} if "--targets" in flagged and "--se" not in flagged else set()  # a column of the targets
    return {word for word in found if re.search(r"\w\.[A-Za-z]", word) or word in _NOT_ENGLISH}


def _prior_flags(arguments: str) -> str:
    """The flags for "sigma=Fixed(1), sd={'1|g': HalfNormal(2)}"."""
    statements = []
    pattern = rf"""(\w+)=(?:({_PRIOR})|\{{((?:'[^']*'|"[^"]*"|[^}}])*)\}})?"""
    for slot, prior, by_name in re.findall(pattern, re.sub(r"\b(?:qm|quadmix)\.", "", arguments)):
        named = re.findall(rf"""(['"])(.+?)\1: ({_PRIOR}|\.\.\.)""", by_name)
        statements += [
            f"{name if slot == 'fixed' else f'{slot}({name})'}={given}" for _, name, given in named
        ]
        statements += [] if named else [f"{'NAME' if by_name else slot}={prior or '...'}"]
    return " ".join(f'--prior "{statement}"' for statement in statements) or "--prior"


def _without_python(sentence: str) -> str:
    """A sentence without the alternatives and asides that need Python, if anything is left."""
    python = _python()
    if not python.search(sentence):
        return sentence
    body, stop = (sentence[:-1], sentence[-1]) if sentence.endswith((".", "?")) else (sentence, "")
    first, *parts = re.split(r"(, or |; |, as in |, with |, such as | or (?=\S+$))(?![^(]*\))", body)
    if python.search(first):
        others = [part for joint, part in zip(parts[::2], parts[1::2], strict=True) if joint == ", or "]
        if others and not python.search(others[0]):
            rest = body[body.index(others[0]) :]
            return _without_python(rest[0].upper() + rest[1:] + stop)
        return sentence if "Python" in sentence else f"{body} (in Python){stop}"
    kept, dropping = first, False
    for joint, part in zip(parts[::2], parts[1::2], strict=True):
        dropping = bool(python.search(part)) or (dropping and joint not in (", or ", "; "))
        kept += "" if dropping else joint + part
    return kept + stop


@cache
def _formula_arguments() -> str:
    """The arguments of a formula's functions, as in "seq(0, 1, by=2)" and "seq() takes by=", are no flags."""
    return rf"(?<![\w.])(?!(?:{_methods()})\()[a-z_]+\((?:[^()=]*=[^()]*\)|\) takes [^,]*=)"


def _methods() -> str:
    return "|".join(name for name, member in vars(quadmix.Fit).items() if inspect.isfunction(member))


@cache
def _arguments() -> frozenset[str]:
    """The names of the arguments of the public functions, and of a fit's methods."""
    functions = [quadmix.fit, quadmix.load, *vars(quadmix.Fit).values()]
    return frozenset(
        name for f in functions if inspect.isfunction(f) for name in inspect.signature(f).parameters
    )


@cache
def _flags(*, of_census: bool) -> dict[str, str]:
    found = {name: f"--{name.replace('_', '-')}" for name in sorted(_arguments())} | {"priors": "--prior"}
    found |= {"available": "--available", "key": "--shapes-key"}
    if of_census:
        found["weights"] = "--census-weights"
    known = flags()
    return {name: flag for name, flag in found.items() if flag in known}


@cache
def _python() -> re.Pattern[str]:
    """What only Python has: its libraries, the arguments without a flag, a fit's methods and the classes."""
    arguments = "|".join(_arguments() - {*_flags(of_census=False)})
    classes = "|".join(name for name in quadmix.__all__ if name[0].isupper() and name not in FAMILIES)
    return re.compile(
        rf"\b(?:pandas|pd|scipy|quadmix|qm|fit)\.[A-Za-z]|\bdata\[|(?<![\w.])(?:{arguments})="
        rf"|\b(?:{_methods()})\((?:\w+=)?\)|\b(?:{classes})\("
    )
