import numpy as np
import pandas as pd
import pytest

import quadmix as qm


def test_the_summary_gives_the_model_and_its_numbers(fit):
    text = str(fit)
    for part in (
        "y ~ x + f + (1|g)",
        "48 used",
        "g (6 levels)",
        "HalfNormal(1)",
        fit.method,
        "2.5%",
        "as given",
    ):
        assert part in text
    line = next(line for line in text.splitlines() if line.startswith("sigma"))
    assert [float(cell) for cell in line.split()[1:6]] == pytest.approx(
        fit.scales().loc["sigma"].tolist(), abs=1e-3
    )
    assert repr(fit) == text == str(fit.summary())
    assert "10%" in str(fit.summary(prob=0.8))


@pytest.mark.filterwarnings("ignore::quadmix.QuadmixWarning")
def test_dropped_rows_are_counted(survey):
    frame = survey.assign(x=survey["x"].mask(np.arange(48) < 3), w=[1] * 47 + [0])
    assert "44 used; 3 dropped for missing values (x: 3); 1 dropped for zero weight" in str(
        qm.fit("y ~ x", frame, weights="w")
    )


@pytest.mark.filterwarnings("ignore::quadmix.QuadmixWarning")
def test_only_a_default_prior_that_matters_is_marked(survey):
    def marked(formula, **options):
        frame = survey.assign(twin=survey["x"] + 1e-3 * survey["w"], y=survey["y"] + 1e6)
        return [
            line.split()[0]
            for line in str(qm.fit(formula, frame, **options)).splitlines()
            if line.endswith("!")
        ]

    assert marked("y ~ x + f + (1|g)") == marked("y ~ 0 + f") == []
    assert marked("y ~ x + twin + f")[-2:] == ["x", "twin"]
    assert marked("y ~ x + f", priors=qm.Priors(fixed=qm.Normal(5, 0.1))) == []


def test_a_yes_no_outcome_is_called_a_linear_probability_model(survey, fit):
    text = " ".join(str(qm.fit("yes ~ x", survey.assign(yes=survey["y"] > 1))).split())
    assert "linear probability model" in text
    assert "binomial" in text
    assert "linear probability" not in str(fit)


def test_labels_stay_text_in_every_form(survey):
    frame = survey.assign(f=survey["f"].map({"u": "0", "v": "<b>a_&|"})).rename(columns={"g": "<i>"})
    fit = qm.fit("y ~ f + (1|`<i>`)", frame)
    html, latex, markdown = fit._repr_html_(), fit.to_latex(), fit.to_markdown()
    assert "&lt;b&gt;a_&amp;|" in html
    assert r"\textless{}b\textgreater{}a\_\&\textbar{}" in latex
    assert r"&lt;b>a\_&\|" in markdown
    assert not any(tag in text for tag in ("<b>", "<i>") for text in (html, latex, markdown))
    assert (markdown, latex) == (fit.summary().to_markdown(), fit.summary().to_latex())


def test_compare(fit, survey, priors):
    plain = qm.fit("y ~ x", survey.iloc[::-1])
    flat = qm.fit("y ~ f", survey, priors=qm.Priors(fixed=qm.Flat()))
    table = qm.compare({"plain": plain, "flat": flat, "full": fit})
    gaps = plain.loo().pointwise - fit.loo().pointwise
    assert table["priors"].to_dict() == {"full": "given", "plain": "default", "flat": "improper"}
    assert table.loc["full", ["elpd_diff", "se_diff", "log_bayes_factor"]].tolist() == [0, 0, 0]
    assert table.loc["plain", ["elpd_diff", "se_diff", "log_bayes_factor"]].tolist() == pytest.approx(
        [gaps.sum(), gaps.std() * np.sqrt(48), plain.log_marginal_likelihood - fit.log_marginal_likelihood]
    )
    assert pd.isna(table.loc["flat", "log_bayes_factor"])


def test_compare_refuses_other_rows_and_outcomes(fit, survey):
    with pytest.raises(qm.DataError, match="different rows"):
        qm.compare({"a": fit, "b": qm.fit("y ~ x", survey.iloc[1:])})
    with pytest.raises(qm.DataError, match="different outcomes"):
        qm.compare({"a": fit, "b": qm.fit("exp(y) ~ x", survey)})
    with pytest.raises(qm.QuadmixError, match="dict of two or more"):
        qm.compare([fit, fit])
    with pytest.raises(qm.QuadmixError, match=r"'b' is a DataFrame.*calibration"):
        qm.compare({"a": fit, "b": fit.fixef()})
