"""Whatever a program could call in a release, it can still call in the same way. Additions are free."""

import json
import runpy
from pathlib import Path

import pytest

HERE = Path(__file__).parent
RECORD = runpy.run_path(str(HERE / "record.py"))
releases = pytest.mark.parametrize("release", sorted(HERE.glob("*.json")), ids=lambda path: path.stem)


def broken_calls(old, new):
    """The parameters that make some call of the old signature fail, or mean something else."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    broken = []
    for place, (name, kind, default) in enumerate(old):
        new_place, new_kind, new_default = now.pop(name, (None, None, None))
        passed_alike = new_kind == kind or (new_kind == "POSITIONAL_OR_KEYWORD" and kind.endswith("ONLY"))
        moved = kind.startswith("POSITIONAL") and new_place != place
        if not passed_alike or moved or default not in (None, new_default):
            broken.append(name)
    return broken + [n for n, (_, kind, default) in now.items() if default is None and "VAR" not in kind]


def still_accepts(old, new):
    """Whether a flag takes all that it took, and does the same when it is left out."""
    choices = new["choices"] is None or set(old["choices"] or [None]) <= set(new["choices"])
    alike = (new["values"], new["default"]) == (old["values"], old["default"])
    return choices and alike and new["required"] <= old["required"]


@releases
def test_python(release):
    old, new = json.loads(release.read_text())["python"], RECORD["python_surface"]()
    assert old.keys() - new.keys() == set()
    broken = {name: broken_calls(own, new[name] or []) for name, own in old.items() if own is not None}
    assert {name: own for name, own in broken.items() if own} == {}


@releases
def test_command_line(release):
    old, new = json.loads(release.read_text())["commands"], RECORD["command_line_surface"]()
    for command, flags in old.items():
        now = new[command]
        assert [n for n, own in flags.items() if n not in now or not still_accepts(own, now[n])] == [], (
            command
        )
        assert [name for name, own in now.items() if own["required"] and name not in flags] == [], command


@pytest.mark.parametrize(
    ("changed", "broken"),
    [
        (lambda a, b=1, c=3, d=4, *, k=2, more=None: 0, []),
        (lambda a=0, b=1, k=2: 0, []),
        (lambda a, b=2, *, k=2: 0, ["b"]),
        (lambda a, c=0, b=1, *, k=2: 0, ["b"]),
        (lambda a, *, b=1, k=2: 0, ["b"]),
        (lambda a, b=1, *, key=2: 0, ["k"]),
        (lambda a, b=1, *, k=2, needed: 0, ["needed"]),
    ],
)
def test_a_break_is_noticed(changed, broken):
    parameters = RECORD["parameters"]
    assert broken_calls(parameters(lambda a, b=1, *, k=2: 0), parameters(changed)) == broken
