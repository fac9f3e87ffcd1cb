import pytest

import quadmix as qm
from quadmix.solvers.paths import TermShape, choose_path


def factor(name, levels, size=1):
    return TermShape(f"1|{name}", name, levels, size, levels * size, True, True)


def matrix(name, columns):
    return TermShape(name, name, columns, 1, columns, False, False)


@pytest.mark.parametrize(
    ("shapes", "fixed", "method", "lead"),
    [
        ((), 3, "mixed-effects", ()),
        ((factor("a", 50),), 0, "mixed-effects", (0,)),
        ((matrix("a", 50),), 0, "one-group", (0,)),
        ((matrix("a", 50),), 2, "mixed-effects", (0,)),
        ((factor("a", 12), factor("b", 20_000)), 1, "small-k1", (1,)),
        ((matrix("a", 12), factor("b", 200)), 1, "small-k1", (1,)),
        ((matrix("a", 120), factor("b", 20)), 1, "two-group", (0,)),
        ((factor("a", 100), factor("a", 100)), 1, "varying-slopes", (0, 1)),
        ((factor("a", 100, 3),), 1, "varying-slopes", (0,)),
        ((factor("a", 30, 2), factor("b", 50), factor("c", 4)), 1, "multi-group", (0,)),
    ],
)
def test_the_choice(shapes, fixed, method, lead):
    path = choose_path(shapes, 1000, fixed)
    assert (path.method, path.lead) == (method, lead)


def test_a_method_that_cannot_fit_names_those_that_can():
    with pytest.raises(qm.QuadmixError, match="'small-k1', 'two-group', 'multi-group'"):
        choose_path((factor("a", 5), factor("b", 9)), 100, 1, "mixed-effects")
    with pytest.raises(qm.QuadmixError, match=r"'quick' is unknown.*'one-group'"):
        choose_path((), 100, 1, "quick")


@pytest.mark.parametrize(
    ("shapes", "fixed", "words"),
    [
        ((factor("a", 50_000), matrix("b", 30_000)), 1, r"30,001.*4,000"),
        ((factor("a", 150_000), factor("b", 30_000)), 1_500, r"270,000,000.*200,000,000"),
        ((matrix("a", 20_000),), 0, r"20,000.*12,000"),
        ((factor("a", 10, 11),), 1, r"66.*60"),
        ((), 2_001, r"2,001.*2,000"),
    ],
)
def test_a_model_too_large_is_refused_with_its_size_and_the_limit(shapes, fixed, words):
    with pytest.raises(qm.QuadmixError, match=words):
        choose_path(shapes, 10**6, fixed)
