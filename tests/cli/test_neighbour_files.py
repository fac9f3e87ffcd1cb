"""--neighbours, against the same map given in Python."""

from pathlib import Path

import pytest

import quadmix as qm

pytestmark = pytest.mark.filterwarnings("ignore::quadmix.errors.QuadmixWarning")
FIXED = "--prior 'sigma=Fixed(1)'"
FIT = f"fit 'y ~ (1|state)' survey.csv --census census.csv --census-weights n --by state {FIXED}"
PAIRS = "from,to\nA,B\nB,C\nC,D\nD,G\nB,A\n"
LISTS = {"A": ["B"], "B": ["A", "C"], "C": ["B", "D"], "D": ["C", "G"], "G": ["D"], "E": [], "F": []}


def in_python(study, structure, **priors):
    priors = qm.Priors(sigma=qm.Fixed(1), **priors)
    fit = qm.fit("y ~ (1|state)", study.survey, structure={"1|state": structure}, priors=priors)
    return fit.poststratify(study.census, by="state", weights="n")


def test_pairs_give_bym2_with_the_islands_of_both_tables(study, shell, agrees):
    Path("map.csv").write_text(PAIRS.replace("\n", ",km\n"))
    command = f"{FIT} --neighbours map.csv --prior 'rho(1|state)=Beta(2, 3)' --save a.qmx"
    said = agrees(command, in_python(study, qm.BYM2(LISTS), rho=qm.Beta(2, 3)))
    assert "lacks 2 areas of 'state': 'E', 'F'" in said and "Left out: 'km'" in said
    assert "gives 1|state the structure BYM2. Its areas in no table are 'G'." in said
    assert "1|state: BYM2(7 levels, 4 pairs)" in str(qm.load("a.qmx").summary())


@pytest.mark.parametrize(("in_tables", "in_map"), [("{}", "{:02}"), ("{:02}", "{}")])
def test_icar_by_name_on_codes_with_other_zeros(study, agrees, in_tables, in_map):
    codes = {state: 6 + i for i, state in enumerate("ABCDEFG")}
    for name in ("survey", "census"):
        table = getattr(study, name)
        table.assign(state=table["state"].map(codes).map(in_tables.format)).to_csv(f"{name}.csv")
    Path("map.csv").write_text(PAIRS.translate({ord(s): in_map.format(code) for s, code in codes.items()}))
    agrees(f"{FIT} --neighbours map.csv --prior '1|state=ICAR'", in_python(study, qm.ICAR(LISTS)))


@pytest.mark.parametrize(
    ("formula", "text", "flags", "message"),
    [
        ("(1|w) + (1|grade)", "a,b\n1,2\n2,3", "", 'as in --prior "1|w=BYM2"'),
        ("(1|w) + (1|state)", "a,b\n1,2\n3,4\n5,6\n7,8", "", "not clear which"),
        ("(1|state)", "x,y\nP,Q", "", "No grouping factor has the areas"),
        ("(1|state)", "x,y\nP,Q", "--prior state=ICAR", "No label of 'state'"),
        ("(1|state)", PAIRS, "--prior '1|stat=ICAR'", "can go to 'state'"),
        ("(1|state)", PAIRS.partition("\n")[2], "", "where the columns' names belong"),
        ("(1|state)", f"{PAIRS}a,E", "", "writes an area in several ways"),
        ("(1|state)", "x,y,z\nA,B,C", "", "has 3 columns"),
        ("old", PAIRS, "", "the formula has none"),
        ("(1|state)", PAIRS, "--save map.csv", "overwrite the input"),
    ],
)
def test_mistakes(study, refused, formula, text, flags, message):
    Path("map.csv").write_text(text)
    assert message in refused(f"fit 'y ~ {formula}' survey.csv --neighbours map.csv {flags}")


def test_geojson_is_for_the_factor_of_its_shapes(study, squares, agrees, refused):
    squares("map.txt", name="ABCDG", old=[0, 0, 1, 1, 1], other="BACDG")
    command = f"{FIT.replace('(1|state)', '(1|old) + (1|state)')} --neighbours map.txt --prior 'sd=Fixed(1)'"
    assert "with --neighbours-key NAME." in refused(command)
    priors = qm.Priors(sigma=qm.Fixed(1), sd=qm.Fixed(1))
    fit = qm.fit(
        "y ~ (1|old) + (1|state)", study.survey, structure={"1|state": qm.BYM2(LISTS)}, priors=priors
    )
    agrees(f"{command} --neighbours-key name", fit.poststratify(study.census, by="state", weights="n"))


def test_a_saved_fit_takes_an_island_that_only_the_census_has(study, shell, agrees):
    Path("map.csv").write_text(PAIRS)
    shell(f"fit 'y ~ (1|state)' survey.csv {FIXED} --neighbours map.csv --prior state=ICAR --save a.qmx")
    command = "poststratify a.qmx census.csv --census-weights n --by state"
    assert "'F'" in agrees(command, in_python(study, qm.ICAR(LISTS)), tolerance=1e-3)


def test_a_structure_needs_the_map(study, refused):
    assert "needs --neighbours" in refused(f"{FIT} --prior '1|state=BYM2'")
