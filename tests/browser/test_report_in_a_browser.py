"""The report as a reader uses it: with a mouse, a keyboard, a phone and a printer."""

import io
import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pypdf
import pytest
from report_pages import AWKWARD, census, squares, survey

import quadmix as qm

LONG = "Llanfairpwllgwyngyllgogerychwyrndrobwllllantysiliogogogoch" * 2
LABELS = [*AWKWARD, "2", "10", "Northamptonshire", LONG]
NO_SIDEWAYS_SCROLL = "document.documentElement.scrollWidth <= document.documentElement.clientWidth"


@pytest.fixture(scope="module")
def reports(tmp_path_factory):
    folder, load = tmp_path_factory.mktemp("reports"), qm.datasets.load
    paths = {name: folder / f"{name}.html" for name in ("election", "awkward", "choices")}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qm.QuadmixWarning)
        states = load("election88_states")
        polls, cells = load("election88_polls")[-2000:].merge(states), load("election88_census").merge(states)
        fit = qm.fit("bush ~ female + black + v_prev + (1|state)", polls, family="binomial")
        options = {"census": cells, "by": "state", "weights": "N"}
        fit.report(paths["election"], **options, shapes=load("us_states"))
        table = fit.poststratify(**options)

        data = survey(LABELS, [9] * len(LABELS)).assign(y=lambda own: 1000 * (own["y"] - 10.5))
        options = {"census": census(LABELS), "by": "area", "weights": "n", "shapes": squares(LABELS)}
        qm.fit("y ~ old + area", data, survey_weights="w").report(paths["awkward"], **options, title=LONG)

        names = [f"ward {number}" for number in range(30)]
        data = survey(names, [12] * 30).assign(y=np.resize(["red", "blue", "green", "red", "blue"], 360))
        fit = qm.fit("y ~ old + (1|area)", data, family="categorical")
        calibrated = fit.calibrate(census(names), {"red": 0.5}, weights="n")
        calibrated.report(
            paths["choices"], census=census(names), by="area", weights="n", shapes=squares(names)
        )
    return SimpleNamespace(**paths, table=table)


def column(page, number):
    return page.locator(f"#areas tbody tr > :nth-child({number}):visible").all_text_contents()


def sort(page, name):
    page.get_by_role("button", name=name).first.click()


def test_columns_sort_as_numbers_with_the_missing_last(reports, visit):
    page = visit(reports.election)
    for name, key in (("Estimate", "mean"), ("Population", "population")):
        for ascending in (True, False):
            sort(page, name)
            assert column(page, 1) == list(reports.table.sort_values(key, ascending=ascending).index)
    for _ in range(2):
        sort(page, "Direct estimate")
        missing = [text in ("withheld", "not sampled") for text in column(page, 6)]
        assert missing == sorted(missing) and any(missing)


def test_the_keyboard_sorts_negative_numbers_and_labels_that_are_numbers(reports, visit):
    page = visit(reports.awkward)
    page.get_by_role("region", name="Table of estimates").focus()
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    assert column(page, 1).index("2") < column(page, 1).index("10")
    page.keyboard.press("Tab")
    page.keyboard.press("Space")
    means = [float(text.replace("−", "-").replace(",", "")) for text in column(page, 2)]
    assert means == sorted(means) and means[0] < 0 < means[-1]
    assert page.locator("[aria-sort=ascending] button").all_text_contents() == ["Estimate"]


def test_the_download_has_every_digit(reports, visit):
    page = visit(reports.election)
    with page.expect_download() as download:
        page.get_by_role("link", name="Download as CSV").click()
    found = pd.read_csv(download.value.path(), index_col="state")
    assert download.value.suggested_filename == "estimates.csv"
    np.testing.assert_allclose(found[["mean", "lower"]], reports.table[["mean", "lower"]], rtol=1e-13)


def test_labels_stay_text(reports, visit):
    page = visit(reports.awkward)
    sort(page, "Estimate")
    assert sorted(column(page, 1)) == sorted(LABELS)
    page.locator("use[href='#a1']").hover()
    assert page.locator(".reading").text_content().startswith(f"{AWKWARD[1]}: ")
    assert page.locator("img, b").count() == 0


def test_a_tap_reads_the_map_and_a_word_finds_rows(reports, visit):
    page = visit(reports.election, width=360, has_touch=True, is_mobile=True)
    page.locator("use", has_text="CO:").tap()
    assert page.locator(".reading").text_content().startswith(f"CO: {reports.table.loc['CO', 'mean']:.1%}")
    page.get_by_role("searchbox").fill("y")
    assert column(page, 1) == ["KY", "NY", "WY"]


@pytest.mark.parametrize("name", ["election", "awkward", "choices"])
def test_a_phone_does_not_scroll_sideways(reports, visit, name):
    page = visit(getattr(reports, name), width=360)
    assert page.evaluate(NO_SIDEWAYS_SCROLL)
    assert page.locator(".areas").first.bounding_box()["width"] > 300


def test_the_page_is_whole_without_scripts(reports, visit):
    page = visit(reports.election, java_script_enabled=False)
    assert column(page, 1) == list(reports.table.index)
    assert page.locator("input:visible, button:visible, .reading:visible").count() == 0
    assert page.get_by_role("link", name="Download as CSV").is_visible()
    assert page.locator("use", has_text="CO:").is_visible()


@pytest.mark.parametrize("name", ["election", "awkward", "choices"])
def test_print_cuts_no_table_and_shows_no_control(reports, visit, name):
    page = visit(getattr(reports, name), width=688)  # A4 within its margins
    page.get_by_role("searchbox").fill("nothing has this name")
    page.emulate_media(media="print")
    assert page.evaluate(NO_SIDEWAYS_SCROLL)
    assert page.locator("tr:visible").count() == page.locator("tr").count()
    assert page.locator("input:visible, button:visible, nav:visible, .button:visible").count() == 0
    spills = """all => all.filter(
        one => one.scrollWidth > one.clientWidth + 4 || one.scrollHeight > one.clientHeight + 4).length"""
    assert page.locator(".scroll, .card").evaluate_all(spills) == 0
    assert (
        page.locator(".headline").first.evaluate("one => getComputedStyle(one).printColorAdjust") == "exact"
    )


def test_each_printed_page_of_a_long_table_has_its_header(reports, visit):
    pdf = pypdf.PdfReader(io.BytesIO(visit(reports.choices).pdf(format="A4")))
    texts = [" ".join(page.extract_text().split()) for page in pdf.pages]
    with_rows = [text for text in texts if "green" in text and " to " in text and "ward 29 green" in text]
    assert with_rows and all("Sample size" in text for text in with_rows)
    assert all(f"ward {number} red" in " ".join(texts) for number in range(30))
