import bz2
import gzip
import io
import lzma
import sys
import unicodedata
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from quadmix.errors import DataError, DataWarning, QuadmixError
from quadmix.readers import unpacking
from quadmix.readers.source import Kinds

CLEAN = "y,x,town\n1250.5,1,Köln\n-0.25,2,São Paulo\n3,10,Köln\n"
TRUTH = {"y": [1250.5, -0.25, 3.0], "x": [1, 2, 10], "town": ["Köln", "São Paulo", "Köln"]}


def column(read, cells, kinds=None, separator=";", **form):
    return read(f"v{separator}i\n" + "".join(f"{c}{separator}1\n" for c in cells), "v", kinds, **form)["v"]


def zipped(**members):
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return out.getvalue()


def written(write):
    out = io.BytesIO()
    write(out)
    return out.getvalue()


SAME = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "bars": CLEAN.replace(",", "|"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "german thousands": CLEAN.replace(",", ";").replace(".", ",").replace("1250", "1.250"),
    "french thousands": CLEAN.replace(",", ";").replace(".", ",").replace("1250", "1\u202f250"),
    "english thousands": CLEAN.replace("1250.5", '"1,250.5"'),
    "typographic signs": CLEAN.replace("-", "−").replace("10", "１０"),
    "padded": CLEAN.replace(",", " , ").replace("Köln", '"Köln"\x20'),
    "empty rows": CLEAN.replace("\n", "\n\n,,\n  \n"),
    "title": "Survey of towns, 2020\nExported by: me\n\n" + CLEAN,
    "title that names a column": "y,,\n" + CLEAN,
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "header case": CLEAN.replace("y,x,town", "Y,X,Town"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators below the header": CLEAN.replace("\n", ",\n").replace("town,", "town"),
    "write.csv": '"","y","x","town"\n"1",1250.5,1,"Köln"\n"2",-0.25,2,"São Paulo"\n"3",3,10,"Köln"\n',
    "write.table": '"y" "x" "town"\n"a" 1250.5 1 "Köln"\n"b" -0.25 2 "São Paulo"\n"c" 3 10 "Köln"\n',
    "junk in an unused column": "y;x;town;z\n1250.5;1;Köln;1,5\n-0.25;2;São Paulo;?\n3;10;Köln;NA",
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(table=CLEAN),
    "parquet": written(pd.DataFrame(TRUTH, index=[5, 3, 4]).to_parquet),
    "feather": written(pd.DataFrame(TRUTH).to_feather),
    "excel": written(lambda out: pd.DataFrame(TRUTH).to_excel(out, startrow=2, startcol=1)),
    "stata 114": written(lambda out: pd.DataFrame(TRUTH).to_stata(out, write_index=False)),
    "stata with value labels": written(
        lambda out: pd.DataFrame(TRUTH).astype({"town": "category"}).to_stata(out, version=118)
    ),
}


@pytest.mark.parametrize("form", SAME)
@pytest.mark.filterwarnings("error::quadmix.errors.QuadmixWarning")
def test_every_form_gives_the_clean_table(read, form):
    assert read(SAME[form]) == TRUTH


@pytest.mark.parametrize("form", ["title", "write.csv", "parquet", "excel"])
def test_all_named_columns_are_read_when_none_is_asked_for(read, form):
    assert read(SAME[form], names=()) == TRUTH


@pytest.mark.parametrize(
    ("encoding", "towns"),
    [
        ("cp1252", ["Köln", "São Paulo", "Côte-d’Or"]),
        ("cp1251", ["Москва", "Казань", "Самара", "Пермь", "Новосибирск"]),
        ("cp1251", ["Уфа"]),
        ("cp1250", ["Łódź", "Kraków", "Gdańsk"]),
        ("cp1254", ["İzmir", "Muğla"]),
        ("cp1255", ["חיפה", "נתניה"]),
        ("cp932", ["東京都", "大阪府"]),
        ("gbk", ["北京", "上海"]),
    ],
)
def test_a_code_page_is_reported_or_asked_for(read, encoding, towns):
    content = "\n".join(["town", *towns]).encode(encoding)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            assert read(content, ["town"]) == {"town": towns}
        assert f"read as {encoding}" in str(caught[0].message)
    except DataError as error:
        assert encoding != "cp1252"
        assert "--encoding" in str(error)
    assert read(content, ["town"], encoding=encoding) == {"town": towns}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("y,x,town\n", "no rows"),
        ("y,x,twon\n1,2,a\n", "Did you mean 'twon'"),
        ("y,x,Town,TOWN\n1,2,a,b\n", "several columns"),
        ("y,x,x,town\n1,2,3,a\n", "several columns"),
        ("y:x:town\n1:2:a\n", "--separator"),
        (CLEAN + "1,250.5,3,Bonn\n", "row 5: 4 cells"),
        (CLEAN + "1,250.5,3,\n", "row 5: 4 cells"),
        ("y,x,town\n1,5,1,a\n1,6,2,b\n", "row 2: 4 cells"),
        (CLEAN + "4,5", "row 5: 2 cells"),
        (CLEAN + '4,5,"Bonn\n6,7,Ulm\n', "row 5: a quote is not closed"),
        (CLEAN.encode() + b"4,5,M\xfcnchen\n", "line 5.*--encoding"),
        (CLEAN + "4,5,Bonn\n" * 30 + "high,1,Ulm\n", "row 35: 'high' in column 'y' is not a number"),
        (CLEAN + '"12,5",1,Ulm\n', "row 5: '12,5'.*another decimal mark"),
        ("y,x,town\n1,12%,a\n2,5%,b\n", "'12%'.*unit"),
        ("y,x,town\n1,2024-01-02,a\n2,2024-01-03,b\n", "'2024-01-02'.*date"),
        (bytes(range(256)), "not text"),
        (SAME["gzip"][:-12], "damaged or cut"),
        (SAME["parquet"][:-12], "damaged or cut"),
        (zipped(a=CLEAN, b=CLEAN), "zip archive of 2 files"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_a_bad_file_gets_its_cause(read, content, message):
    with pytest.raises(DataError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("cell", "separator", "point", "comma"),
    [("1.234", ";", 1.234, 1234), ("1,234", "\t", 1234, 1.234), ('"1,234"', ",", 1234, 1.234)],
)
def test_an_ambiguous_number_needs_the_flag(read, cell, separator, point, comma):
    with pytest.raises(DataError, match="--census-decimal comma"):
        column(read, [cell, 12], separator=separator, prefix="--census-")
    assert column(read, [cell, 12], separator=separator, decimal=".") == [point, 12]
    assert column(read, [cell, 12], separator=separator, decimal=",") == [comma, 12]


def test_other_columns_settle_the_decimal_mark(read):
    assert read("a;b\n1.234;0,5\n", "ab") == {"a": [1234], "b": [0.5]}
    assert read("a;b\n1.234;0.5\n", "ab") == {"a": [1.234], "b": [0.5]}
    assert read("a,b\n1.234,5\n", "ab") == {"a": [1.234], "b": [5]}
    with pytest.raises(DataError, match="--decimal"):
        read('a,b\n1.234,"0,5"\n', "ab")


def test_one_column_of_decimal_commas(read):
    assert read("y\n1,5\n2,25\n", "y") == {"y": [1.5, 2.25]}


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["06", "10", "NA"], ["06", "10", None]),
        (["6", "6.0", "10", "NA"], [6, 6, 10, None]),
        (["1e5", "100000"], ["1e5", "100000"]),
        (["1.1", "1.10"], ["1.1", "1.10"]),
        (["9007199254740993", "9007199254740992"], [9007199254740993, 9007199254740992]),
        (["None", "Some", ""], ["None", "Some", None]),
        (["a\0b", "a\0c"], ["a\0b", "a\0c"]),
    ],
)
def test_group_labels_lose_nothing(read, cells, expected):
    assert column(read, cells, Kinds(groups={"v"})) == expected


def test_leading_zeros_make_labels_unless_numbers_are_asked_for(read):
    assert column(read, ["007", "12"]) == ["007", "12"]
    assert column(read, ["007", "12"], Kinds(numbers={"v"})) == [7, 12]


def test_na_is_missing_among_numbers_and_namibia_among_labels(read):
    assert column(read, ["1.5", "NA", "", "-99"], Kinds(missing={"-99"})) == [1.5, None, None, None]
    assert column(read, ["TRUE", "false", "NA"]) == [True, False, None]
    with pytest.warns(DataWarning, match="row 3: 'NA'.*--na 'NA'"):
        assert column(read, ["ZA", "NA"]) == ["ZA", "NA"]
    assert column(read, ["ZA", "NA"], Kinds(missing={"NA"})) == ["ZA", None]


@pytest.mark.parametrize("slip", ["Total", "GRAND TOTAL"])
def test_a_likely_row_of_totals_is_kept_and_pointed_out(read, slip):
    with pytest.warns(DataWarning, match=f"row 3: '{slip}'"):
        assert column(read, ["Black", slip]) == ["Black", slip]


def test_r_tells_namibia_from_missing_by_quotes(read):
    content = '"","v"\n"1","ZA"\n"2","NA"\n"3",NA\n'
    assert read(content, "v", Kinds(labels={"v"})) == {"v": ["ZA", "NA", None]}


def test_value_labels(read, tmp_path):
    frame = pd.DataFrame({"town": [2.0, 1.0, np.nan], "age": [30.0, 99.0, 41.0]})
    labels = {"town": {1: "Ulm", 2: "Bonn"}, "age": {99: "Refused"}}
    pyreadstat.write_sav(frame, str(tmp_path / "a.sav"), variable_value_labels=labels)
    content = (tmp_path / "a.sav").read_bytes()
    assert read(content, ["town"]) == {"town": ["Bonn", "Ulm", None]}
    assert read(content, ["town"], Kinds(numbers={"town"})) == {"town": [2, 1, None]}
    with pytest.raises(DataError, match="99 is 'Refused'"):
        read(content, ["age"])
    assert read(content, ["age"], Kinds(missing={"Refused"})) == {"age": [30, None, 41]}


def test_typed_numbers_can_be_matched_to_text(read):
    content = written(pd.DataFrame({"v": [10.0, np.nan]}).to_parquet)
    assert read(content, "v", Kinds(matched={"v"})) == {"v": ["10", None]}


def test_excel_sheets_and_formats(read):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    for name, value in [("old", 1.234), ("new", 5.678)]:
        sheet = book.create_sheet(name)
        sheet.append(["y", "zip"])
        sheet.append([value, 501])
        sheet["B2"].number_format = "00000"
    content = written(book.save)
    with pytest.raises(DataError, match=r"several sheets: \['old', 'new'\].*--sheet"):
        read(content, ["y", "zip"])
    assert read(content, ["y", "zip"], sheet="new") == {"y": [5.678], "zip": ["00501"]}


def test_a_missing_library_names_the_extra(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(QuadmixError, match="'files' extra"):
        read(SAME["stata 114"])


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, lambda data: zipped(a=data)])
def test_unpacked_size_is_limited(read, monkeypatch, pack):
    monkeypatch.setattr(unpacking, "FREE_BYTES", 10_000)
    with pytest.raises(DataError, match="limit"):
        read(pack(CLEAN.encode() * 10_000))


PIECES = [*'yx,;\t"\n\r .-01ö\0', "NA", "town", "e5", "sep=", "inf", "y,x,town\n"]


@st.composite
def damaged(draw):
    content = draw(st.sampled_from(list(SAME.values())))
    content = content.encode() if isinstance(content, str) else content
    at = draw(st.integers(0, len(content)))
    return content[:at] + draw(st.binary(max_size=4)) + content[at + draw(st.integers(0, 4)) :]


@settings(max_examples=400, derandomize=True, deadline=None, database=None)
@given(
    st.binary() | damaged() | st.lists(st.sampled_from(PIECES), max_size=40).map("".join),
    st.sampled_from([(), ("y",), tuple(TRUTH)]),
)
@pytest.mark.filterwarnings("ignore")
def test_any_bytes_give_a_table_or_our_error(read, content, names):
    try:
        table = read(content, names, Kinds(groups={"town"}))
    except QuadmixError as error:
        assert "table" in str(error)  # the file's name
    else:
        assert set(names) <= set(table)
