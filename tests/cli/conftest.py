import io
import json
import shlex
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from quadmix import model
from quadmix.cli import main


@pytest.fixture
def shell(tmp_path, monkeypatch, capsys):
    """Runs commands in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(command, status=0):
        found = main(shlex.split(command))
        out, err = capsys.readouterr()
        assert found == status, err
        if status == 2:
            assert not out and err.startswith("quadmix: error: ") and err.count("\n") == 1
        return out, err

    return run


@pytest.fixture
def refused(shell, monkeypatch):
    """The message of a command that must stop before its fit."""

    def message(command):
        with monkeypatch.context() as patch:
            patch.delattr(model, "fit")
            return shell(command, 2)[1]

    return message


@pytest.fixture
def agrees(shell):
    """Holds a command's table against Python's, and returns what it says besides."""

    def check(command, expected, tolerance=1e-8):
        out, err = shell(f"{command} --format csv")
        found = pd.read_csv(io.StringIO(out))
        np.testing.assert_allclose(found[expected.columns], expected, rtol=tolerance, atol=tolerance)
        return err

    return check


@pytest.fixture
def squares(shell):
    """Writes a map of squares in a row, with the given properties."""

    def write(path, **properties):
        features = [
            {
                "type": "Feature",
                "properties": dict(zip(properties, values, strict=True)),
                "geometry": {
                    "type": "Polygon",
                    "coordinates": [[[x, 0], [x + 1, 0], [x + 1, 1], [x, 1], [x, 0]]],
                },
            }
            for x, values in enumerate(zip(*properties.values(), strict=True))
        ]
        Path(path).write_text(json.dumps({"type": "FeatureCollection", "features": features}), "utf-8-sig")

    return write


@pytest.fixture
def study(shell):
    """A survey of five states, a census of six, and a table of seven, as frames and in files."""
    i = np.arange(60)
    states = pd.DataFrame({"state": [*"ABCDEFG"], "region": [*"nnnssss"], "past": np.cos(i[:7]).round(3)})
    survey = pd.DataFrame({"state": [*"ABCDE"] * 12, "old": i % 2, "w": 1 + i % 3})
    survey["y"] = (i % 5 / 2 + i % 2 + np.sin(i**2)).round(3)
    survey["yes"], survey["count"] = (np.sin(i**2) > 0).astype(int), i % 7 // 2
    survey["grade"], survey["vote"] = 1 + i % 7 % 3, np.array(["red", "blue", "green"])[i % 7 % 3]
    census = pd.DataFrame({"state": np.repeat([*"ABCDEF"], 2), "old": i[:12] % 2, "n": 10 + i[:12]})
    tables = {"survey": survey, "census": census, "states": states}
    for name, table in tables.items():
        table.to_csv(f"{name}.csv", index=False)
    return SimpleNamespace(**tables)
