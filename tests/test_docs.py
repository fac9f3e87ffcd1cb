"""The examples in the README and the manual run as they are written."""

import re
import shlex
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from quadmix.cli import main

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("README.md"), *ROOT.glob("docs/**/*.md")])
BLOCK = re.compile(r"^( *)```(python|console)\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
OUTPUT = re.compile(r"\s*```text\n(.*?)```", re.DOTALL)  # straight after an example, what it prints
COMMAND = re.compile(r"^(?:\$ )?(?:python -m )?quadmix ((?:fit |predict |poststratify |--).*)", re.MULTILINE)


def words(text):
    return [float(word) if re.fullmatch(r"-?\d+\.\d+", word) else word for word in text.split()]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.filterwarnings("ignore::quadmix.errors.QuadmixWarning")
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    """In order, in one namespace, in an empty folder beside a copy of datasets/."""
    shutil.copytree(ROOT / "datasets", tmp_path / "datasets")
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    text = page.read_text(encoding="utf-8")
    namespace = {"__name__": "example"}
    for block in BLOCK.finditer(text):
        code = re.sub(f"(?m)^{block[1]}", "", block[3])
        if block[2] == "python":
            # Padded, so that a traceback gives the page's own line number.
            exec(compile("\n" * text.count("\n", 0, block.start(3)) + code, str(page), "exec"), namespace)
            printed = capsys.readouterr().out
            if shown := OUTPUT.match(text, block.end()):
                assert words(printed) == pytest.approx(words(shown[1]), abs=0.0101)  # rounding may tip
        else:
            for command in COMMAND.findall(code.replace("\\\n", " ")):
                assert main(shlex.split(command, comments=True)) == 0, command
    plt.close("all")
