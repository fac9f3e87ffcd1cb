import datetime
import io
from pathlib import Path

import openpyxl
import pytest

from quadmix.errors import DataError
from quadmix.readers.source import Kinds

pytestmark = pytest.mark.filterwarnings("error::quadmix.errors.QuadmixWarning")


def workbook(rows, *merged):
    book, out = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(out)
    return out.getvalue()


@pytest.mark.parametrize(("text", "point", "comma"), [("1,234", 1234, 1.234), ("1.234", 1.234, 1234)])
def test_number_cells_have_no_say_in_how_text_is_read(read, text, point, comma):
    content = workbook([["y", "x"], [0.5, text], [1.125, 2.125], [3, 4]])
    with pytest.raises(DataError, match=f"row 2: '{text}'.*--decimal"):
        read(content, "yx")
    assert read(content, "yx", decimal=".") == {"y": [0.5, 1.125, 3], "x": [point, 2.125, 4]}
    assert read(content, "yx", decimal=",") == {"y": [0.5, 1.125, 3], "x": [comma, 2.125, 4]}


def test_numbers_and_text_mix_in_a_column(read):
    assert read(workbook([["x"], [0.25], ["1,5"], ["NA"]]), "x") == {"x": [0.25, 1.5, None]}
    assert read(workbook([["g"], [0.25], ["0.25"], ["b"]]), "g", Kinds(groups={"g"}))["g"] == [
        "0.25",
        "0.25",
        "b",
    ]
    assert read(workbook([["g"], [1.125], [6], ["6"]]), "g", Kinds(groups={"g"})) == {"g": [1.125, 6, 6]}


def test_date_cells_are_spelt_as_in_a_csv_file(read):
    day = datetime.datetime(2024, 1, 31)
    timed = workbook([["d"], [day], [day.replace(hour=9)]])
    assert read(timed, "d", Kinds(groups={"d"})) == {"d": ["2024-01-31 00:00:00", "2024-01-31 09:00:00"]}
    assert read(workbook([["d"], [day]]), "d", Kinds(matched={"d"})) == {"d": ["2024-01-31"]}
    assert read(workbook([["d"], [day], ["2024-01-31"]]), "d", Kinds(groups={"d"})) == {
        "d": ["2024-01-31"] * 2
    }


def test_merged_cells_are_filled(read):
    rows = [
        ["Survey"],
        ["g", "a", "b"],
        ["north", 1, 2],
        [None, 3.5],
        [None, 5, 6],
        ["south", 7, 8],
        [None, 9, 9],
    ]
    content = workbook(rows, "A1:C1", "A3:A5", "B4:C4")
    groups = ["north", "north", "north", "south", None]
    assert read(content, "gab") == {"g": groups, "a": [1, 3.5, 5, 7, 9], "b": [2, 3.5, 6, 8, 9]}


def test_a_header_of_two_merged_rows(read):
    content = workbook([["g", "Scores"], [None, "a", "b"], ["north", 1, 2]], "A1:A2", "B1:C1")
    assert read(content, "gb") == {"g": ["north"], "b": [2]}
    assert read(content, "g") == {"g": ["north"]}


def test_a_note_across_the_table_is_no_value_of_each_column(read):
    content = workbook([["g", "a", "b"], ["north", 1, 2], ["Source: a survey"]], "A3:C3")
    assert read(content, "ab") == {"a": [1, None], "b": [2, None]}


@pytest.mark.parametrize("kinds", [Kinds(), Kinds(groups={"g"}), Kinds(labels={"g"})])
@pytest.mark.parametrize("error", ["#DIV/0!", "#REF!", "#NAME?", "#VALUE!", "#NUM!", "#NULL!", "#DZIEL/0!"])
def test_error_cells_are_never_levels(read, kinds, error):
    rows = [["g", "x"], ["a", 1], ["#N/A", 2], [error, 3]]
    for content in (workbook(rows), "\n".join(f"{g},{x}" for g, x in rows)):
        with pytest.raises(DataError, match=r"row 4: '#.*spreadsheet's error.*--na"):
            read(content, "g", kinds)
        assert read(content, "g", Kinds(missing={error})) == {"g": ["a", None, None]}


def test_the_old_format_is_read_alike(read):
    content = (Path(__file__).parent / "merged.xls").read_bytes()
    assert read(content, ["g", "x", "zip", "day", "flag"], Kinds(groups={"day"})) == {
        "g": ["north", "north", None],
        "x": [1.125, 2, 3.5],
        "zip": ["00501", "10001", "10001"],
        "day": ["2024-01-01", "2024-01-02", "2024-01-03"],
        "flag": [True, False, True],
    }


def test_a_cell_marked_as_an_error_is_one_however_it_is_spelt(read):
    book, out = openpyxl.Workbook(), io.BytesIO()
    for label in ("g", "#WOW!", "#NEW!"):
        book.active.append([label])
    book.active["A3"].data_type = "e"
    book.save(out)
    with pytest.raises(DataError, match=r"row 3: .*spreadsheet's error"):
        read(out.getvalue(), "g")
