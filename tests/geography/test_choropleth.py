"""`qm.plot.map`: each area gets its own value, whatever the form of the table."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from made_maps import box, collection, feature, strip

import quadmix as qm

pytestmark = pytest.mark.filterwarnings("error")
SHAPES = strip(row=[1, 2, 3], code=["12", "06", "48"])
TABLE = pd.DataFrame({"mean": [0.2, 0.1, 0.3], "n": [3, 1, 2]}, pd.Index([6, 12, 48], name="state"))


@pytest.fixture(autouse=True)
def figures():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def left_to_right(ax):
    layer = ax.collections[0]
    return layer.get_array()[np.argsort([path.vertices[:, 0].min() for path in layer.get_paths()])].tolist()


def bar_label(ax):
    return ax.collections[0].colorbar.ax.get_ylabel()


@pytest.mark.parametrize(
    "table",
    [
        TABLE,
        TABLE["mean"].rename_axis(None),
        TABLE["mean"].to_dict(),
        TABLE.reset_index()[["n", "mean", "state"]].convert_dtypes(),
        TABLE.reset_index().astype({"state": float}).to_dict("list"),
    ],
    ids=["indexed", "series", "dict", "column", "columns"],
)
def test_each_area_gets_its_value(table):
    assert left_to_right(qm.plot.map(table, SHAPES)) == [0.1, 0.2, 0.3]


@pytest.mark.parametrize("turn", [1, -1])
def test_the_picture_has_the_colours_and_the_holes(turn):
    shapes = collection([feature(box(0, 0, 3, 3), box(1, 1)[::turn], name="a"), feature(box(3, 0), name="b")])
    ax = plt.figure(figsize=(2, 2)).add_subplot()
    assert qm.plot.map({"a": 1, "b": 2}, shapes, ax=ax) is ax
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1]
    x, y = ax.transData.transform(np.array([[0.5, 0.5], [3.5, 0.5], [1.5, 1.5]])).astype(int).T
    assert np.allclose(pixels[y, x] / 255, [*ax.collections[0].to_rgba(np.array([1, 2])), [1] * 4], atol=0.01)


def test_plane_coordinates_are_kept_for_other_layers():
    ax = qm.plot.map({"a": 1.0}, collection([feature(box(5e5, 4e6, 300, 200), name="a")]))
    assert np.allclose(ax.collections[0].get_paths()[0].get_extents().bounds, (5e5, 4e6, 300, 200))
    assert np.allclose([*ax.get_xlim(), *ax.get_ylim()], [499_997, 500_303, 3_999_997, 4_000_203], 0)


def test_what_is_left_over_is_named_and_hatched():
    with pytest.warns(qm.DataWarning, match="1 area with no shape: 99.*2 shapes: '06', '48'") as caught:
        ax = qm.plot.map(pd.Series({12: 1.0, 6: np.nan, 99: 50.0}), SHAPES)
    assert len(caught) == 1 and left_to_right(ax) == [1.0]
    assert len(ax.collections[1].get_paths()) == 2 and ax.collections[1].get_hatch()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["No estimate"]


def test_panels_share_a_scale_unless_their_units_differ():
    table = pd.concat({2: TABLE, 1: 2 * TABLE}, names=["age"])
    for form in table, table.swaplevel(), table.reset_index():
        panels = qm.plot.map(form, SHAPES)
        assert [ax.get_title() for ax in panels] == ["age = 2", "age = 1"]
        assert [left_to_right(ax) for ax in panels] == [[0.1, 0.2, 0.3], [0.2, 0.4, 0.6]]
        assert {ax.collections[0].get_clim() for ax in panels} == {(0.1, 0.6)}
    given = plt.subplots(2)[1]
    panels = qm.plot.map(table.rename_axis(["indicator", "state"]), SHAPES, ax=given)
    assert [ax.collections[0].get_clim() for ax in given] == [(0.1, 0.3), (0.2, 0.6)]


def test_an_indicator_that_no_area_has_is_hatched():
    table = pd.concat({"mean": TABLE, "gini": TABLE * np.nan}, names=["indicator"])
    full, empty = qm.plot.map(table, SHAPES)
    assert left_to_right(full) == [0.1, 0.2, 0.3]
    assert len(empty.collections[1].get_paths()) == 3 and empty.collections[0].colorbar is None


def test_the_tables_of_a_fit():
    survey = pd.DataFrame({"state": [6, 12, 48] * 8, "y": [0, 1, 1, 1, 0, 1, 0, 0, 1, 0, 1, 0] * 2})
    fit = qm.fit("y ~ (1|state)", survey, family="binomial", priors=qm.Priors(sd=qm.Fixed(1.0)))
    census = pd.DataFrame({"state": [6, 12, 48], "N": 10})
    estimates = fit.poststratify(census, by="state", weights="N")
    for table, column, label in (
        (estimates, "mean", "Share of y"),
        (estimates, "sd", "Share of y: posterior sd"),
        (fit.ranef("state"), "mean", "Effect of state"),
        (qm.direct(survey, "y", by="state"), "mean", "Mean y"),
        (fit.winners(census, by="state", weights="N").areas, 1, "Chance that 1 comes first"),
        (pd.concat({"yes": estimates["mean"]}, axis=1, names=["category"]), "yes", "yes"),
    ):
        ax = qm.plot.map(table, SHAPES, column=column)
        assert left_to_right(ax) == table.loc[[12, 6, 48], column].tolist() and bar_label(ax) == label


def test_areas_with_no_respondents_are_dotted():
    fit = qm.fit("y ~ (1|state)", {"y": [1.0, 2.0, 4.0, 6.0], "state": [12, 12, 48, 48]}, tol=0.05)
    with pytest.warns(qm.DataWarning, match="lack 1 level"):
        table = fit.poststratify({"state": [48, 6, 12]}, by="state")
    ax = qm.plot.map(table.sort_values("mean"), SHAPES)
    (dotted,) = ax.collections[1].get_paths()
    starts = sorted(path.vertices[:, 0].min() for path in ax.collections[0].get_paths())
    assert dotted.vertices[:, 0].min() == starts[1]  # "06" is the middle shape
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["No respondents"]


def test_labels_are_coloured_and_stay_text():
    ax = qm.plot.map(pd.Series({12: "_a", 6: r"$\b$", 48: "_a"}, name="winner"), SHAPES)
    ax.figure.canvas.draw()
    assert left_to_right(ax) == [1, 0, 1]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [r"\$\b\$", "_a"]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (TABLE.rename(columns={"mean": "means"}), "Did you mean 'means'"),
        (pd.concat([TABLE, TABLE]), "several rows for 6, 12, 48"),
        (TABLE.assign(mean=np.nan), "No area with a shape has a finite 'mean'"),
        (TABLE.set_axis(["CA", "FL", "TX"]), "areas are 'CA', 'FL', 'TX'.*'12', '06'"),
        (TABLE.reset_index().assign(partner=[12, 48, 6]), "Both 'state' and 'partner'"),
        (pd.concat(dict.fromkeys(range(25), TABLE)), "25 maps"),
        (TABLE[:0], "no rows"),
        ("areas.geojson", "Give the table first"),
    ],
)
def test_tables_that_cannot_be_drawn(table, message):
    with pytest.raises(qm.QuadmixError, match=message):
        qm.plot.map(table, SHAPES)
    assert not plt.get_fignums()
