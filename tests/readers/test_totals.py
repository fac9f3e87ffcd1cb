import io

import pandas as pd
import pytest

from quadmix.errors import DataWarning
from quadmix.readers.source import Kinds

pytestmark = pytest.mark.filterwarnings("error::quadmix.errors.QuadmixWarning")
Y = [3.5, 4, 8, 1, 9, 6]


def saved(names, y, form="to_csv"):
    out = io.BytesIO()
    options = {"to_stata": {"write_index": False, "version": 118}, "to_parquet": {}}.get(
        form, {"index": False}
    )
    getattr(pd.DataFrame({"y": y, "name": names}), form)(out, **options)
    return out.getvalue()


@pytest.mark.parametrize("form", ["to_csv", "to_excel", "to_parquet", "to_stata"])
@pytest.mark.parametrize("word", ["Total", "TOTALS:", "Sub-total", "Grand Total", "Insgesamt", "Итого"])
def test_the_word_is_noticed_in_an_unused_column(read, form, word):
    content = saved([*"abc", word, *"de"], Y, form)
    with pytest.warns(DataWarning, match=f"'{word}' in column 'name'"):
        assert read(content, "y") == {"y": Y}
    assert read(content, "y", Kinds(labels={"name"})) == {"y": Y}


def test_subtotals_are_told_by_their_numbers(read):
    names = ["a", "b", "North total", "c", "d", "South total"]
    with pytest.warns(DataWarning, match="row 4: 'North total'"):
        read(saved(names, [1, 2, 3, 4, 5, 9]), "y")
    read(saved(names, Y), "y")


@pytest.mark.parametrize("word", ["All areas", ""])
def test_a_sum_is_noticed_without_the_word(read, word):
    with pytest.warns(DataWarning, match="row 8: 31.5 in column 'y' is the sum"):
        read(saved([*"abcdef", word], [*Y, 31.5]), "y")
    with pytest.warns(DataWarning, match="row 2: 31.5"):
        read(saved([word, *"abcdef"], [31.5, *Y]), "y")


@pytest.mark.parametrize(
    "names", [["Total"] * 6, ["Total knee", "Partial knee"] * 3, ["Summer", "Totally"] * 3]
)
def test_ordinary_labels_are_no_totals(read, names):
    assert read(saved(names, Y), ["y", "name"]) == {"y": Y, "name": names}


@pytest.mark.parametrize("word", ["Overall", "Average", "Total sample"])
def test_a_row_of_means_is_told_by_its_numbers(read, word):
    with pytest.warns(DataWarning, match=f"row 8: '{word}'"):
        read(saved([*"abcdef", word], [*Y, 5.25]), "y")
    read(saved([*"abcdef", word], [*Y, 5]), "y")


def test_the_label_average_hides_no_sum(read):
    names = ["Average", "b", "North total", "Average", "Average", "South total"]
    with pytest.warns(DataWarning, match="row 4: 'North total'"):
        read(saved(names, [1, 2, 3, 4, 5, 9]), "y")
