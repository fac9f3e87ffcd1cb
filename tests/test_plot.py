import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

import quadmix as qm
from quadmix.plot.arrangement import arranged
from quadmix.plot.given_values import numbers_by_row
from quadmix.plot.interval_panels import draw_panels
from quadmix.plot.quantities import quantity_in

pytest.importorskip("matplotlib").use("Agg")
plt = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def fit():
    priors = qm.Priors(sigma=qm.HalfNormal(40))
    return qm.fit("Reaction ~ Days + (Days|Subject)", qm.datasets.load("sleepstudy"), priors=priors, tol=0.05)


def intervals(ax):
    return np.array(ax.collections[0].get_segments())


def test_coefficients_are_drawn_on_the_axes_given(fit):
    ax = plt.subplots()[1]
    assert qm.plot.coefficients(fit, prob=0.5, ax=ax) is ax
    assert_allclose(intervals(ax)[:, :, 0], fit.fixef(prob=0.5).loc[["Days"], ["lower", "upper"]])


def test_group_effects_are_sorted(fit):
    ax = qm.plot.group_effects(fit, "Subject", "Days")
    table = fit.ranef("Subject").xs("Days", level="effect").sort_values("mean")
    assert [label.get_text() for label in ax.get_yticklabels()] == list(map(str, table.index))
    assert_allclose(intervals(ax)[:, :, 0], table[["lower", "upper"]])


def test_scales_show_two_densities(fit):
    panels = qm.plot.scales(fit)
    assert [panel.get_xlabel() for panel in panels] == list(fit.scales().index)
    x, y = panels[3].lines[0].get_data()
    assert_allclose(y, stats.halfnorm(scale=40).pdf(x))
    x, y = panels[2].lines[0].get_data()
    assert_allclose(y, stats.beta(2, 2, loc=-1, scale=2).pdf(x))
    x, y = panels[3].collections[0].get_paths()[0].vertices.T
    assert abs(integrate.trapezoid(y, x)) == pytest.approx(1, abs=0.02)
    ax = plt.subplots()[1]
    assert len(qm.plot.scales(fit, ax=ax).child_axes) == 4


def test_the_predictive_check_counts_every_row(fit):
    ax = qm.plot.predictive_check(fit, draws=5)
    assert len(ax.patches) == 6
    assert ax.patches[-1].get_data().values.sum() == 180


def areas(labels):
    mean = np.arange(len(labels), dtype=float)
    return pd.DataFrame({"mean": mean, "lower": mean - 1, "upper": mean + 1}, pd.Index(labels, name="area"))


def test_areas_are_sorted_by_other_values_with_raw_means_beside_them():
    order, raw = pd.Series({"c": 1, "a": 2, "b": 3}), pd.Series({"b": 7.0, "c": 9.0})
    ax = qm.plot.poststratified(areas(["a", "b", "c"]), sort_by=order, raw=raw)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["c", "a", "b"]
    assert_allclose([line.get_xdata() for line in ax.lines], [[2, 0, 1], [9, np.nan, 7]])


def test_of_many_areas_a_few_are_named():
    ax = qm.plot.poststratified(areas([f"area {i}" for i in range(350)]))
    assert len(intervals(ax)) == 350
    assert len(ax.get_xticks()) < 15
    assert ax.get_xticklabels()[-1].get_text() == "area 349"


def crossed(**levels):
    index = pd.MultiIndex.from_product(list(levels.values()), names=list(levels))
    return areas(range(len(index))).set_axis(index)


def marks(ax, label):
    """The value of each point of one kind, by the label of its row."""
    (line,) = (line for line in ax.lines if line.get_label() == label)
    names = [text.get_text() for text in ax.figure.axes[0].get_yticklabels()]
    return {names[round(y) - 1]: x for x, y in line.get_xydata() if not np.isnan(x)}


def test_further_levels_get_colours_and_panels_with_every_area_labelled():
    states = [f"s{i}" for i in range(51)]
    table = crossed(eth=["b", "w"], state=states, category=["x", "y", "z"])
    ax = qm.plot.poststratified(table.iloc[::-1])
    assert [panel.get_title("left") for panel in ax.figure.axes] == ["eth: w", "eth: b"]
    assert marks(ax.figure.axes[1], "y") == table["mean"].xs(("b", "y"), level=(0, 2)).to_dict()
    table = crossed(area=["a", "b"], indicator=["mean", "gini"])
    with pytest.warns(qm.DataWarning, match=r"no value for 'b', 'mean' \(3 estimates of 4"):
        ax = qm.plot.poststratified(table, truth=pd.DataFrame({"gini": {"a": 0.3}}))
    assert [marks(panel, "Truth") for panel in ax.figure.axes] == [{}, {"a": 0.3}]


def test_unsampled_areas_are_hollow_and_the_truth_is_matched_by_label():
    data = qm.datasets.load("sleepstudy")
    fit = qm.fit("Reaction ~ (1|Subject)", data[data["Subject"].astype(int) != 309], tol=0.05)
    with pytest.warns(qm.DataWarning, match="309"):
        table = fit.poststratify(data, by="Subject", prob=0.9)
    truth = {int(name): value for name, value in data.groupby("Subject")["Reaction"].mean()[::-1].items()}
    ax = qm.plot.poststratified(table, truth=truth)
    assert marks(ax, "Truth") == {str(name): value for name, value in truth.items()}
    hollow = [x for line in ax.lines if line.get_markerfacecolor() == "white" for x in line.get_xdata()]
    assert hollow == table["mean"][table.index.astype(int) == 309].tolist()
    assert "No respondents" in [text.get_text() for text in ax.get_legend().get_texts()]
    assert ax.get_xlabel() == "Mean Reaction, with 90% interval"
    with pytest.raises(qm.QuadmixError, match="truth must"):
        qm.plot.poststratified(crossed(area=["a", "b"], category=["x", "y"]), truth={"a": 1, "b": 0})


@settings(max_examples=4, derandomize=True, deadline=None)
@given(st.permutations(range(6)))
def test_a_truth_follows_its_labels_in_any_order_and_form(order):
    table = crossed(area=[1, 2, 3], category=["x", "y"])
    truth = table["mean"].iloc[order]
    for form in (truth, truth.swaplevel(), truth.unstack(), truth.to_dict(), truth.reset_index()):
        assert list(numbers_by_row(table, form, "truth")) == list(table["mean"])


def test_a_yes_or_no_outcome_is_checked_by_group_and_a_missing_predictor_shows():
    data = pd.DataFrame({"g": list("aabb"), "h": list("uvuv"), "yes": [5, 35, 15, 45]})
    data = data.loc[data.index.repeat(50)].assign(yes=lambda own: np.arange(200) % 50 < own["yes"])
    fit = qm.fit("yes ~ g", data, family="binomial")
    assert marks(qm.plot.predictive_check(fit), "Observed") == {"a (n = 100)": 0.4, "b (n = 100)": 0.6}
    ax = qm.plot.predictive_check(fit, "h", data=data)
    outside = [x for line in ax.lines if line.get_marker() == "X" for x in line.get_xdata()]
    assert outside == [0.2, 0.8] and ax.get_xlabel() == "Share of yes"


def test_dollar_signs_are_not_mathematics():
    ax = qm.plot.poststratified(areas(["$10k-$20k", r"$\bad{$"]))
    ax.figure.canvas.draw()
    assert ax.get_yticklabels()[0].get_text() == r"\$10k-\$20k"


def test_bad_requests_are_refused(fit):
    with pytest.raises(qm.QuadmixError, match=r"'Day' is no effect.*'Days'"):
        qm.plot.group_effects(fit, "Subject", "Day")
    with pytest.raises(qm.QuadmixError, match="poststratify"):
        qm.plot.poststratified(fit)
    with pytest.raises(qm.QuadmixError, match="raw must"):
        qm.plot.poststratified(areas(["a"]), raw=pd.Series({"A": 1.0}))


def test_a_curve_is_the_average_prediction_and_a_factor_gets_intervals():
    data = qm.datasets.load("sleepstudy").assign(late=lambda own: own["Subject"].astype(int) > 340)
    fit = qm.fit("Reaction ~ poly(Days, 2) * late", data)
    ax = qm.plot.effect(fit, "Days", by="late")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["False", "True"]
    days, means = ax.lines[1].get_xydata()[[0, -1]].T
    assert list(days) == [0, 9] and len(ax.collections) == 2
    assert means == pytest.approx(fit.predict({"Days": days, "late": [True, True]})["mean"].tolist())
    assert [label.get_text() for label in qm.plot.effect(fit, "late").get_yticklabels()] == ["False", "True"]


def test_leading_zeros_do_not_lose_a_value():
    table = pd.DataFrame(index=pd.MultiIndex.from_product([[6, 48], ["men", "women"]]))
    given = pd.Series({("48", "women"): 4, ("06", "men"): 1, ("48", "men"): 3, ("07", "women"): 9})
    assert_allclose(numbers_by_row(table, given, "raw"), [1, np.nan, 3, 4])


def test_areas_in_a_column_are_named_by_it():
    table = pd.DataFrame({"code": [2, 0, 1], "mean": [1.0, 2.0, 3.0], "lower": 0.0, "upper": 4.0})
    ax = qm.plot.poststratified(table, truth={0: 20, 1: 10, 2: 30})
    assert [label.get_text() for label in ax.get_yticklabels()] == ["2", "0", "1"]
    assert list(ax.lines[-1].get_xdata()) == [30, 20, 10]
    with pytest.raises(qm.QuadmixError, match="row numbers or its 'code'"):
        qm.plot.poststratified(table, truth=10 * table["mean"])
    qm.plot.poststratified(table.assign(code=[3, 1, 2]), truth=10 * table["mean"], ax=ax)
    assert list(ax.lines[-1].get_xdata()) == [10, 20, 30]


def test_a_rate_or_a_change_is_not_named_as_the_outcome():
    data = qm.datasets.load("sleepstudy")
    line, census = qm.fit("Reaction ~ Days", data), data.head(2)
    table = line.indicators(census, by="Days", threshold=250)
    assert quantity_in(table) == "Reaction"
    assert quantity_in(table.xs("poverty_rate", level="indicator")) == "Indicator of Reaction"
    assert quantity_in(line.effect("Days")) == "Estimate, on the scale of Reaction"


@pytest.mark.parametrize(
    ("left", "family", "words"),
    [
        ("C(answer, levels=['no', 'yes'])", "ordinal", "answer"),
        ("I(answer == 'yes')", "binomial", "answer == 'yes'"),
    ],
)
def test_a_share_is_named_without_the_call_that_codes_it(left, family, words):
    fit = qm.fit(f"{left} ~ 1", {"answer": ["no", "yes"] * 10}, family=family)
    assert quantity_in(fit.poststratify({"place": ["a"]})) == f"Share of {words}"


def test_a_long_key_does_not_squeeze_short_panels():
    index = pd.MultiIndex.from_product([["a", "b"], list("uvwx")], names=[None, "category"])
    table = pd.DataFrame({"mean": 1.0, "lower": 0.0, "upper": 2.0, "observed": np.arange(8)}, index)
    ax = draw_panels(None, 2 * arranged(table, "Share", ""), estimate="Predicted, with\nits interval")
    ax.figure.draw_without_rendering()
    assert min(own.bbox.height for own in ax.figure.axes) > 0.9 * ax.figure.dpi
