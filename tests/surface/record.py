"""The public surface of the installed quadmix, as plain data. At a release, store it beside this file:

python tests/surface/record.py > tests/surface/VERSION.json
"""

import argparse
import inspect
import json
from unittest import mock

import quadmix as qm
from quadmix import cli
from quadmix.families.family import Family

MADE_BY_QUADMIX = (qm.Fit, qm.Design, qm.Calibrated, qm.Census)


def parameters(function):
    """Each parameter's name, kind and default."""
    return [
        [own.name, own.kind.name, None if own.default is own.empty else repr(own.default)]
        for own in inspect.signature(function).parameters.values()
    ]


def python_surface():
    """The parameters of each public callable, and None for any other public name."""
    found = {}
    pending = [(name, getattr(qm, name)) for name in qm.__all__]
    for path, value in pending:
        is_error = inspect.isclass(value) and issubclass(value, Exception)
        is_made_by_users = inspect.isclass(value) and not is_error and value not in MADE_BY_QUADMIX
        found[path] = parameters(value) if inspect.isfunction(value) or is_made_by_users else None
        if is_error:
            found |= {f"{path} is a {base.__name__}": None for base in value.__mro__[1:-1]}
        elif inspect.isclass(value):
            names = {*dir(value), *getattr(value, "__dataclass_fields__", ())}
            if issubclass(value, Family):  # only its options are public
                names = inspect.signature(value).parameters
            members = sorted(name for name in names if not name.startswith("_"))
            pending += [(f"{path}.{name}", getattr(value, name, None)) for name in members]
        elif inspect.ismodule(value):
            pending += [(f"{path}.{name}", getattr(value, name)) for name in value.__all__]
    return found


def command_line_surface():
    """For each command, its flags and its arguments by position."""
    with mock.patch.object(argparse.ArgumentParser, "parse_known_args", autospec=True) as parse:
        parse.side_effect = SystemExit
        cli.main([])
    found, pending = {}, [parse.call_args.args[0]]
    for parser in pending:
        own = found[parser.prog] = {}
        positional = [action for action in parser._actions if not action.option_strings]
        for action in parser._actions:
            if isinstance(action.choices, dict) and not action.option_strings:
                pending += action.choices.values()
            for name in action.option_strings or [f"argument {positional.index(action) + 1}"]:
                own[name] = {
                    "values": action.nargs,
                    "required": action.required,
                    "default": repr(action.default),
                    "choices": action.choices and list(action.choices),
                }
    return found


if __name__ == "__main__":
    print(json.dumps({"python": python_surface(), "commands": command_line_surface()}))
