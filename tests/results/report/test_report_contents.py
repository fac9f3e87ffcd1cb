"""What the page says, against pandas, `qm.direct` and the fit's own tables."""

import re
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from report_pages import AWKWARD, census, squares, survey

import quadmix as qm
from quadmix.results.report import contents
from quadmix.results.report.cautions import MEANINGS

pytestmark = pytest.mark.filterwarnings("ignore::quadmix.errors.QuadmixWarning")
BY_AREA = {"census": census(), "by": "area", "weights": "n"}
KNOWN_SD = qm.Priors(sd=qm.Fixed(1.0))  # leaves little to integrate, which keeps the tests quick


def fitted(formula="y ~ old + (1|area)", data=None, **options):
    return qm.fit(formula, survey() if data is None else data, priors=KNOWN_SD, **options)


@cache
def usual():
    return fitted()


def test_the_table_and_its_download(page_of):
    fit = fitted(survey_weights="w")
    page, table = page_of(fit, **BY_AREA, prob=0.8), fit.poststratify(**BY_AREA, prob=0.8)
    found, direct = page.csv.set_index("area"), qm.direct(survey(), "y", by="area", weights="w")
    shared = ["mean", "sd", "lower", "median", "upper", "population"]
    np.testing.assert_allclose(found[shared], table[shared], rtol=1e-14)
    assert found["n"].tolist() == [40, 30, 20, 2, 0]
    np.testing.assert_allclose(found[["direct", "direct_se"]][:3], direct[["mean", "se"]][:3], rtol=1e-12)
    a, *_, d, e = page["areas"].rows
    assert a[:3] == ["a", *("{mean:.2f}|{lower:.2f} to {upper:.2f}".format(**table.loc["a"]).split("|"))]
    assert (d[3:5], e[3:5]) == (["2", "withheld"], ["0", "not sampled"])
    whole = fit.poststratify(census(), weights="n").loc["all", "mean"]
    assert f"{whole:.2f} 80% interval" in page["headline"].text


def test_the_sample_against_the_population_and_the_predictions(page_of):
    page = page_of(usual(), **BY_AREA)
    # The young are the cells 1, 3, ..., 9, whose squares add up to 165 of 385.
    assert page["sample"].rows[0] == ["0", "46", "50.0%", f"{165 / 385:.1%}"]
    assert page["sample"].rows[-1] == ["e", "0", "0.0%", f"{181 / 385:.1%}"]
    means = survey().groupby("area")["y"].mean()
    assert [row[:3] for row in page["checks"].rows[2:]] == [
        [area, str(n), f"{means[area]:.2f}"] for area, n in zip("abc", (40, 30, 20), strict=True)
    ]
    assert [row[-1] for row in page["model"].rows] == [
        repr(usual().priors[row[0]]) for row in page["model"].rows
    ]


def test_the_areas_of_a_spatial_term_are_listed_in_order(page_of):
    chain = qm.ICAR({"c": ["a"], "a": ["c", "d"], "d": ["a", "b"], "b": ["d"]})
    page = page_of(fitted("y ~ (1|area)", structure={"1|area": chain}))
    assert [row[:2] for row in page["checks"].rows] == [["a", "40"], ["b", "30"], ["c", "20"]]


def test_a_group_that_the_model_misses_is_marked(page_of):
    data = survey().assign(y=lambda own: own["y"] + 3 * (own["area"] == "c"))
    page = page_of(qm.fit("y ~ old", data), **BY_AREA, data=data)
    assert "c" in [row.children[0].text for row in page["checks"].all("tr", **{"class": "outside"})]


@pytest.mark.parametrize(
    ("formula", "options", "direct"),
    [
        ("log(y) ~ old", {}, lambda a: [np.log(a["y"]).mean()]),
        ("y ~ old", {"frequencies": "k"}, lambda a: [np.average(a["y"], weights=a["k"])]),
        ("level ~ old", {"family": "binomial", "trials": "m"}, lambda a: [a["level"].sum() / a["m"].sum()]),
        ("level ~ old + offset(log(k))", {"family": "poisson"}, lambda a: [a["level"].sum() / a["k"].sum()]),
        ("k ~ old", {"family": "negative-binomial"}, lambda a: [a["k"].mean()]),
        ("level ~ old", {"family": "ordinal"}, lambda a: np.bincount(a["level"]) / len(a)),
        ("cbind(k, m) ~ old", {"family": "categorical"}, lambda a: a[["k", "m"]].sum() / (a["k"] + 3).sum()),
    ],
)
def test_every_kind_of_outcome(page_of, formula, options, direct):
    data = survey().assign(level=lambda own: np.digitize(own["y"], [10, 11]), k=np.arange(92) % 7 + 1, m=3)
    fit, cells = qm.fit(formula, data, **options), census().assign(k=1)
    page = page_of(fit, census=cells, by="area", weights="n", data=data, shapes=squares("abcde"))
    expected = list(direct(data[data["area"] == "a"]))
    np.testing.assert_allclose(page.csv.query("area == 'a'")["direct"], expected, rtol=1e-12)
    assert len(page.all("figure")) == len(expected)
    assert ("its own scale of colours" in page["estimates"].text) == (len(expected) > 1)
    assert len({row[0] for row in page["checks"].rows if row[0].startswith("a")}) == len(expected)
    assert ("on the scale of log(y)" in page["headline"].text) == formula.startswith("log")
    assert not re.search(r"\bnan\b", page.all("main")[0].text)


def test_the_map_colours_each_area_and_names_what_does_not_match(page_of):
    page = page_of(usual(), **BY_AREA, shapes=squares("zcbae") | {"attribution": "<b>Survey</b> office"})
    assert "Map: <b>Survey</b> office" in page["estimates"].text
    patches = {use.text.partition(":")[0]: use.attributes for use in page.all("use") if use.text}
    lightness = {name: sum(bytes.fromhex(patches[name]["fill"][1:])) for name in "abce"}
    means = page.csv.set_index("area")["mean"]
    assert sorted(lightness, key=lightness.get) == sorted(lightness, key=means.get, reverse=True)
    assert [patches[name]["href"] for name in "zcbae"] == [f"#a{number}" for number in range(5)]
    assert [use.attributes["href"] for use in page.all("use", fill="url(#dots)")] == ["#a4"]
    assert "with no estimate: z. Not on the map, as they have no shape: d." in page["estimates"].text
    assert "no shape: 'd'" in page["warnings"].text


def test_two_columns_of_areas_give_a_map_for_each_label_of_the_other(page_of):
    cells = census().assign(area=lambda own: pd.Categorical(own["area"], list("abcde")))
    page = page_of(usual(), census=cells, by=["old", "area"], weights="n", shapes=squares("abcde"))
    assert [caption.text for caption in page.all("figcaption")] == ["old: 0", "old: 1"]
    assert page.csv["n"].tolist() == [20, 15, 10, 1, 0] * 2


def test_areas_that_the_model_lacks(page_of):
    cells = census().assign(zone=lambda own: own["area"].isin(["a", "c"]), half=[0, 1, 1, 0] * 2 + [0, 1])
    assert page_of(usual(), census=cells, by="zone", weights="n").csv["n"].tolist() == [32, 60]
    assert page_of(qm.fit("y ~ C(old)", survey()), census=cells[:2], by="area").csv["n"].isna().all()
    page = page_of(usual(), census=cells, by="half", weights="n")
    assert page.csv["n"].isna().all() and "does not hold each respondent's half" in page["estimates"].text
    data = survey().assign(half=["00"] * 50 + ["01"] * 40 + ["07"] * 2)
    page = page_of(usual(), census=cells, by="half", weights="n", data=data)
    assert page.csv["n"].tolist() == [50, 40] and "2 could not be placed" in page["estimates"].text


def test_areas_with_no_term_are_pointed_out(page_of):
    cells = census().assign(zone=lambda own: own["area"].isin(["a", "c"]), half=[0, 1, 1, 0] * 2 + [0, 1])
    targets = pd.Series([10.0, 11.0]).rename_axis("half")

    def said(fit, **options):
        text = page_of(fit, census=cells, weights="n", **options)["estimates"].text
        return re.findall(r"no term for (.*?)\.", text)

    assert said(usual(), by=["zone", "half", "old"]) == ["half"]
    assert said(usual(), by="zone", groups=False) == ["zone"]
    assert said(usual().calibrate(cells, targets, weights="n"), by="half") == []


def test_a_census_of_part_of_the_sample_is_pointed_out(page_of):
    def said(cells):
        return page_of(usual(), census=cells, weights="n")["headline"].text

    # Half of all are old, and one of the two in area d is young.
    assert "no one like 47 of the respondents, by old, area." in said(census("abc").query("old == 0"))
    assert "no one like" not in said(census().assign(old=0.5))


def test_direct_rates_are_in_the_units_of_the_estimates(page_of):
    data = survey().assign(people=1000 + 100 * np.arange(92), cases=np.arange(92) % 5)
    fit = qm.fit("cases ~ old + offset(log(people))", data, family="poisson")
    cells = census("ab").assign(people=[1e5, 1e5, 10, 20])
    page = page_of(fit, census=cells, by="area", weights="n", data=data)
    sums = data.groupby("area")[["cases", "people"]].sum()[:2]
    exposures = [1e5, (9 * 10 + 16 * 20) / 25]
    np.testing.assert_allclose(page.csv["direct"], sums["cases"] / sums["people"] * exposures, rtol=1e-12)
    assert "people" not in [heading.text for heading in page["sample"].all("h3")]


def test_weighted_shares_are_of_those_who_have_a_label(page_of):
    data = survey().assign(half=["x", "y", None, "y"] * 23, w=[1, 2, 5, 1] * 23)
    fit, cells = qm.fit("y ~ 1", data, survey_weights="w"), {"half": ["x", "y"]}
    page = page_of(fit, census=cells, by="half", data=data)
    assert page["sample"].rows[0] == ["x", "23", "33.3%", "25.0%", "50.0%"]
    assert "population of" not in page.all("header")[0].text


def test_without_a_census_or_areas(page_of):
    def sections(page):
        return [section.attributes["id"] for section in page.all("section")]

    assert sections(page_of(usual())) == ["warnings", "checks", "model"]
    assert page_of(usual(), census=census(), weights="n").csv["n"].tolist() == [92]
    page = page_of(qm.fit_matrices(survey()["y"], {"m": survey()[["old", "w"]]}, priors=KNOWN_SD))
    assert page["checks"].rows[0][:2] == ["all", "92"]


def test_fits_that_hold_no_rows_or_no_warnings(page_of):
    samples = Path(__file__).parents[2] / "saved" / "samples"
    cells = pd.DataFrame({"x": 0.0, "g": range(6), "k": 0})
    assert "saved without its warnings" in page_of(qm.load(samples / "v1" / "binomial.qmx")).text
    page = page_of(qm.load(samples / "v2" / "dask-rhos.qmx"), census=cells, by="g")
    assert "holds only sums" in page["checks"].text and len(page["areas"].rows) == 6


def test_every_warning_is_on_the_page_and_those_of_the_call_are_given_once(page_of, tmp_path):
    with warnings.catch_warnings(record=True) as earlier:
        warnings.simplefilter("always")
        fitted(data=survey().assign(y=lambda own: own["y"].where(own.index > 0))).save(tmp_path / "fit")
        targets = pd.Series({"a": 10.25}).rename_axis("area")
        calibrated = qm.load(tmp_path / "fit").calibrate(census("abcd"), targets, weights="n")
    with pytest.warns(qm.DataWarning) as given:
        page = page_of(calibrated, **BY_AREA, shapes=squares("abcd"))
    messages = [str(warning.message) for warning in [*earlier, *given]]
    assert [span.text for span in page.all(**{"class": "message"})] == messages and len(messages) == 5
    assert {p.text for p in page.all(**{"class": "meaning"})} <= set(MEANINGS.values())
    assert [row[2] == "fixed" for row in page["areas"].rows] == [True, False, False, False, False]
    assert page["calibration"].rows[0][:3] == ["a", "10.25", "exact"]
    assert float(page["calibration"].rows[0][3].replace("−", "-")) == pytest.approx(
        calibrated.shifts.loc["a", "mean"], abs=0.005
    )
    assert "before the calibration's shifts" in page["checks"].text


def test_a_modelled_census_brings_its_own_warnings(page_of):
    first = qm.fit("old ~ 1", {"old": [0, 1, 1, np.nan] * 5}, family="binomial")
    page = page_of(usual(), census=first.extend({"area": ["a", "b"], "n": [5, 7]}, weights="n"), by="area")
    assert "Modelling old in the population: Dropped 5 of 20" in page["warnings"].text
    assert page.csv["population"].tolist() == pytest.approx([5, 7])


def test_labels_stay_text(page_of):
    fit = fitted(data=survey(AWKWARD, [9] * 8).rename(columns={"old": "<i>"}), formula="y ~ `<i>` + (1|area)")
    cells = census(AWKWARD).rename(columns={"old": "<i>"})
    page = page_of(fit, census=cells, by="area", weights="n", shapes=squares(AWKWARD), title="</title><u>")
    assert [row[0] for row in page["areas"].rows] == sorted(AWKWARD)
    assert [use.text.rpartition(":")[0] for use in page.all("use")] == AWKWARD
    assert page.csv["area"].tolist() == ["'=1+1" if label == "=1+1" else label for label in sorted(AWKWARD)]
    tags = [element.tag for element in page.all()]
    assert not {"b", "i", "u", "img"} & set(tags) and tags.count("script") == 1
    links = [own.attributes[name] for own in page.all() for name in ("href", "src") if name in own.attributes]
    assert all(link.startswith(("#", "data:")) for link in links)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shapes": squares("ab")}, "shapes= is for estimates of a population"),
        ({"by": "area"}, "there is no census"),
        ({"census": census(), "shapes": squares("ab")}, "A map needs areas"),
        ({**BY_AREA, "key": "name"}, "Give shapes= too"),
        ({**BY_AREA, "shapes": squares("xy")}, "No area matches a shape"),
        ({**BY_AREA, "by": "aera"}, "Did you mean 'area'"),
        ({**BY_AREA, "by": ["area", "old"]}, "would have 10 rows, and a report takes 9"),
        ({"data": survey()[1:]}, "Give the data that were fitted"),
        ({"min_size": 0}, "min_size is 0"),
        ({"title": 3}, "title is 3"),
        ({"prob": 95}, "prob is 95"),
    ],
)
def test_a_refusal_leaves_the_old_file(tmp_path, monkeypatch, options, message):
    monkeypatch.setattr(contents, "MOST_ROWS", 9)
    (path := tmp_path / "page.html").write_text("old")
    with pytest.raises(qm.QuadmixError, match=message):
        usual().report(path, **options)
    assert [own.read_text() for own in tmp_path.iterdir()] == ["old"]


def test_each_plain_meaning_belongs_to_a_message_in_the_source():
    """A reworded warning would otherwise fall back on the general meaning unnoticed."""
    files = [path for path in Path(qm.__file__).parent.rglob("*.py") if path.name != "cautions.py"]
    source = re.sub(r'"\n\s*f?"', "", "".join(path.read_text(encoding="utf-8") for path in files))
    for pattern in MEANINGS:
        for choice in re.split(r"\|(?![^()]*[^\\]\))", pattern):
            assert re.search(choice.replace("^", '"').replace(r"\S+", ".+"), source), choice
