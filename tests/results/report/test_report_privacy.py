"""Marked values of single respondents appear nowhere in the file."""

import numpy as np
import pytest
from report_pages import census, read_page, survey

import quadmix as qm

pytestmark = pytest.mark.filterwarnings("ignore::quadmix.errors.QuadmixWarning")


def all_of(fit, path, **options):
    fit.report(path, **options)
    page = read_page(path)
    return page, page.all("main")[0].text + page.csv_text, path.read_text(encoding="utf-8")


def test_no_label_or_value_of_one_respondent_is_written(tmp_path):
    data = survey(sizes=(40, 30, 20, 1)).assign(job="clerk", x=np.linspace(0, 1, 91))
    data = data.assign(person=[f"Marker-{i}" for i in range(91)], unused="Marker").set_index(
        "person", drop=False
    )
    data.iloc[::2, data.columns.get_loc("job")] = "cook"
    data.loc["Marker-90", ["y", "x", "job"]] = 777.777, 543.21, "x-marker's job"
    data.loc["Marker-1", "person"] = "marker-2"
    priors = qm.Priors(sd=qm.Fixed(1.0), sigma=qm.Fixed(1.0))
    fit = qm.fit("y ~ job + s(x, k=4) + (1|area) + (1|person)", data, priors=priors)
    said = " ".join(fit._record.warnings)
    assert "marker-2" in said and "543.21" in said and "x-marker's job" in fit.summary().to_markdown()

    cells = census().assign(job="cook", x=0.5)
    options = {"census": cells, "by": "area", "weights": "n", "groups": ["area"], "data": data}
    for own in (options, options | {"data": None}):
        page, text, source = all_of(fit, tmp_path / "page.html", **own)
        assert "marker" not in (source + text).lower()
        assert not any(mark in text for mark in ("777.7", "777.8", "543"))
        assert "fewer than 5" in page.all("footer")[0].text
        assert len(page.all(**{"class": "message"})) >= len(fit._record.warnings)
        assert "Not shown: 1 parameter" in page["model"].text


def test_the_threshold_can_be_moved(tmp_path):
    fit, options = qm.fit("y ~ area", survey()), {"census": census("abcd"), "by": "area", "weights": "n"}
    for min_size, shown in ((1, 4), (20, 3), (21, 2), (93, 0)):
        page = all_of(fit, tmp_path / "page.html", **options, min_size=min_size)[0]
        assert page.csv["direct"].notna().sum() == len(page["checks"].rows) == shown
        assert ("area[T.d]" in page["model"].text) == (min_size == 1)
        assert ("In the sample" in page["headline"].text) == (shown > 0)


def test_a_rare_baseline_hides_its_contrasts_and_an_identifier_hides_nothing_else(page_of):
    data = survey(sizes=(1, 30, 30, 30)).assign(person=range(91))
    priors = qm.Priors(sd=qm.Fixed(1.0), sigma=qm.Fixed(1.0))
    page = page_of(qm.fit("y ~ area + C(old) + (1|person)", data, priors=priors))
    assert [row[0] for row in page["model"].rows] == ["C(old)[T.1]", "sd(1|person)", "sigma"]
