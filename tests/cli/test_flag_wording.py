import pytest

from quadmix.cli.flags.flag_wording import in_flags, own_words


@pytest.mark.parametrize(
    ("python", "flags"),
    [
        ("Fill them in, or pass missing='drop'.", "Fill them in, or pass --missing drop."),
        ("Give trials= or write cbind(yes, no).", "Give --trials or write cbind(yes, no)."),
        ("weights='hours worked' has the value -1.", "--weights 'hours worked' has the value -1."),
        ("Pass se='column'.", "Pass --se COLUMN."),
        ("Give se or weights, not both.", "Give --se or --weights, not both."),
        (
            "tol=1e-20 cannot be met. A smaller tol is slower.",
            "--tol 1e-20 cannot be met. A smaller --tol is slower.",
        ),
        ("Use new_levels='prior'.", "Use --new-levels prior."),
        ("If the census has counts, give weights='n'.", "If the census has counts, give --census-weights n."),
        ("Drop it, or give Priors(sigma=Fixed(value)).", 'Drop it, or give --prior "sigma=Fixed(value)".'),
        (
            "Give priors=qm.Priors(sd={'1|g': qm.HalfNormal(3)}, fixed={'x': qm.Normal(0, 2)}).",
            'Give --prior "sd(1|g)=HalfNormal(3)" --prior "x=Normal(0, 2)".',
        ),
        ("Choose a prior with priors=, or centre it.", "Choose a prior with --prior, or centre it."),
        ("Use bs(x, df=5), or (1|x) with structure={'1|x': quadmix.RandomWalk()}.", "Use bs(x, df=5)."),
        ("Make days, with pandas.to_datetime, or write C(x).", "Make days, or write C(x)."),
        ("Use pandas.to_datetime, or write C(x).", "Write C(x)."),
        ("Convert it with pandas.to_numeric.", "Convert it with --numbers."),
        ("12 of 90 are shown; fixef() has all.", "12 of 90 are shown."),
        ("Pass a function as context={'f': f}.", "Pass a function as context={'f': f} (in Python)."),
    ],
)
def test_python_becomes_flags(python, flags):
    assert in_flags(python) == flags


@pytest.mark.parametrize(
    "message",
    [
        "The labels \"family='x'\", 'tol=3' and `by=` of g[kind=a] are the fit's own.",
        "fit.csv, row 3: '\ue0000\ue001' in column 'se' is odd, or pandas.csv is. Use center(se).",
        "seq() takes by= or length.out=, as in seq(0, 9, by=3).",
        'se has one level. Write cut(x, 3, labels=False), or give --prior "sigma=Fixed(1)" --tol 0.1.',
    ],
)
def test_the_users_own_text_is_left_alone(message):
    assert in_flags(message, own_words(["y ~ (1|se)", "fit.csv", "--census", "pandas.csv"])) == message
