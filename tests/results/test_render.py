import csv
import io
import json

import numpy as np
import pandas as pd
import pytest

from quadmix.results.display.digits import ESTIMATES, estimates_as_text
from quadmix.results.display.render import escape, render


def table(labels):
    return pd.DataFrame([[1.5, 0.25, 1.0, 1.5, 2.0]] * len(labels), index=labels, columns=ESTIMATES)


@pytest.mark.parametrize(
    ("style", "label", "written"),
    [
        ("html", "<b>&", "&lt;b&gt;&amp;"),
        ("latex", "a_b & 5% $", r"a\_b \& 5\% \$"),
        ("latex", r"\input{x}", r"\textbackslash{}input\{x\}"),
        ("latex", "≥65, a--b", r"$\geq$65, a-{}-b"),
        ("latex", "[0, 5)", "{}[0, 5)"),
        ("markdown", "sd(1|g)", r"sd(1\|g)"),
        ("markdown", "*a* _b_ <i>", r"\*a\* \_b\_ &lt;i>"),
        ("markdown", "[a](b) $1-$2", r"[a\](b) \$1-\$2"),
        ("markdown", "eth[T.non_white]", "eth[T.non_white]"),
        ("text", "two\nlines\x1b[0m", r"two\nlines\x1b[0m"),
    ],
)
def test_labels_stay_text(style, label, written):
    assert escape(label, style) == written
    assert written in render(table([label]), style)


@pytest.mark.parametrize("style", ["text", "markdown", "latex", "html", "csv", "json"])
def test_labels_are_not_read_as_numbers(style):
    text = render(table(["007", "1e5"]), style)
    assert "007" in text
    assert "1e5" in text


def test_csv_disarms_formulas_and_keeps_numbers():
    frame = table(["=1+1", "+a", "-b", "@c", "a,\r\nb"]).assign(mean=-1 / 3)
    rows = list(csv.reader(io.StringIO(render(frame, "csv"), newline="")))
    assert [row[0] for row in rows[1:]] == ["'=1+1", "'+a", "'-b", "'@c", "a,\r\nb"]
    assert float(rows[1][1]) == -1 / 3


def test_json_is_strict_and_loses_no_column():
    frame = pd.DataFrame(
        {"sd": [np.inf, np.nan], "population": [1, 2]}, pd.Index(["a", "b"], name="population")
    )
    assert json.loads(render(frame, "json"))[0] == {"population_": "a", "sd": None, "population": 1}


@pytest.mark.parametrize("unit", [1e-30, 1e-7, 1e-3, 1, 1e4, 1e12])
def test_digits_follow_the_sd_in_any_units(unit):
    row = np.array([251.40512, 7.34123, 237.01234, 251.4, 266.1]) * unit
    (cells,) = estimates_as_text(pd.DataFrame([row], columns=ESTIMATES), 1e-9)
    np.testing.assert_allclose([float(cell) for cell in cells], row, rtol=0, atol=0.0051 * unit)
    assert max(map(len, cells)) <= 11


@pytest.mark.parametrize(
    ("row", "error", "expected"),
    [
        ([10.467, 1.723, 7.04, 10.466, 13.9], 1e-9, ["10.47", "1.72", "7.04", "10.47", "13.90"]),
        ([10.467, 1.723, 7.04, 10.466, 13.9], 0.03, ["10.5", "1.7", "7.0", "10.5", "13.9"]),
        ([-1e-5, 0.3, -0.6, 0, 0.6], 0, ["0.000", "0.300", "-0.600", "0.000", "0.600"]),
        ([0.5, 0, 0.5, 0.5, 0.5], 0, ["0.5", "0", "0.5", "0.5", "0.5"]),
        ([3, np.inf, 0.1, 2, 40], 0, ["3.00", "inf", "0.10", "2.00", "40.00"]),
    ],
)
def test_no_digit_is_printed_that_the_error_could_change(row, error, expected):
    assert estimates_as_text(pd.DataFrame([row], columns=ESTIMATES), error) == [expected]
