import pytest

import quadmix as qm
from quadmix.cli.flags.prior_flags import parse_priors


def test_every_kind_of_name():
    found = parse_priors(
        [
            "Intercept=Normal(-1, 2e3)",
            "C(x, levels=[1, 2])[T.2] = normal(mean=0, sd=1)",
            "fixed[sigma] ~ Flat",
            "sd(1|state)=HalfStudentT(3, 1)",
            "Days|Subject=Fixed(2)",
            "cor=LKJ(1)",
            "sigma=qm.Exponential(.5)",
        ]
    )
    assert found == qm.Priors(
        intercept=qm.Normal(-1, 2000),
        fixed={"C(x, levels=[1, 2])[T.2]": qm.Normal(0, 1), "sigma": qm.Flat()},
        sd={"1|state": qm.HalfStudentT(3, 1), "Days|Subject": qm.Fixed(2)},
        cor=qm.LKJ(1),
        sigma=qm.Exponential(0.5),
    )


@pytest.mark.parametrize(
    ("statements", "message"),
    [
        (["HalfNormal(1)"], "NAME=PRIOR"),
        (["sigma=HalfNormal(print(1))"], "plain numbers"),
        (["sigma=HalfNormal(1+1)"], r"write HalfNormal\(scale\)"),
        (["x=Normal(1, 2, 3)"], r"write Normal\(mean, sd\)"),
        (["sigma=HalfNormal(-1)"], "above zero"),
        (["sigma=Gamma(1)"], "no prior 'Gamma'"),
        (["x=Flat()", "x=Flat()"], "twice"),
        (["fixed=Flat()", "x=Normal(0, 1)"], "one for each"),
    ],
)
def test_mistakes(statements, message):
    with pytest.raises(qm.PriorError, match=message):
        parse_priors(statements)
