"""Real models, fitted by quadmix and by R's lme4: `python benchmarks/lme4_agreement.py [NAME...]`.

It needs R with the packages lme4, mlmRev and jsonlite, which also supply the data. The fixed effects get flat
priors and the scales their defaults. A posterior averages over the scales and REML picks one value, so:

- the fixed effects should agree within a fraction of a posterior sd (*shift*);
- posterior sds should be about the standard errors or larger, and much larger with few levels (*sd / se*);
- REML's scales should lie in the 95% intervals (*inside*), apart from those on the boundary, which no
  interval holds;
- with the scales fixed at REML's, both solve the same equations and must agree to rounding (*exact*).
"""

import argparse
import json
import re
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from tabulate import tabulate

import quadmix as qm

GAUSSIAN = {
    "dyestuff": ("lme4::Dyestuff", "Yield ~ 1 + (1|Batch)"),
    "dyestuff2": ("lme4::Dyestuff2", "Yield ~ 1 + (1|Batch)"),
    "sleepstudy": ("lme4::sleepstudy", "Reaction ~ Days + (Days|Subject)"),
    "sleepstudy-independent": ("lme4::sleepstudy", "Reaction ~ Days + (Days||Subject)"),
    "penicillin": ("lme4::Penicillin", "diameter ~ 1 + (1|plate) + (1|sample)"),
    "pastes": ("lme4::Pastes", "strength ~ 1 + (1|batch/cask)"),
    "cake": ("lme4::cake", "angle ~ recipe * temperature + (1|recipe:replicate)"),
    "arabidopsis": ("lme4::Arabidopsis", "log(total.fruits + 1) ~ nutrient * amd + (1|reg/popu/gen)"),
    "grouseticks": ("lme4::grouseticks", "log(TICKS + 1) ~ YEAR + HEIGHT + (1|LOCATION/BROOD)"),
    "orthodont": ("nlme::Orthodont", "distance ~ age * Sex + (age|Subject)"),
    "oxboys": ("nlme::Oxboys", "height ~ age + I(age^2) + (age + I(age^2)|Subject)"),
    "machines": ("nlme::Machines", "score ~ Machine + (0 + Machine|Worker)"),
    "machines-nested": ("nlme::Machines", "score ~ Machine + (1|Worker/Machine)"),
    "oats": ("nlme::Oats", "yield ~ nitro + Variety + (1|Block/Variety)"),
    "oats-slopes": ("nlme::Oats", "yield ~ nitro + (1|Block:Variety) + (nitro|Block)"),
    "oxide": ("nlme::Oxide", "Thickness ~ Source + (1|Lot/Wafer)"),
    "pixel": ("nlme::Pixel", "pixel ~ day + I(day^2) + (day|Dog) + (1|Dog:Side)"),
    "bodyweight": ("nlme::BodyWeight", "weight ~ Time * Diet + (Time|Rat)"),
    "ergostool": ("nlme::ergoStool", "effort ~ Type + (1|Subject)"),
    "dialyzer": (
        "nlme::Dialyzer",
        "rate ~ QB * (pressure + I(pressure^2)) + I(pressure^3) + (pressure + I(pressure^2)|Subject)",
    ),
    "wafer": ("nlme::Wafer", "current ~ voltage + I(voltage^2) + (voltage||Wafer) + (voltage||Wafer:Site)"),
    "assay": ("nlme::Assay", "logDens ~ sample * dilut + (1|Block) + (1|Block:sample) + (1|Block:dilut)"),
    "early": ("mlmRev::Early", "cog ~ age * trt + (age|id)"),
    "exam": ("mlmRev::Exam", "normexam ~ standLRT + sex + schgend + (standLRT|school)"),
    "exam-three": ("mlmRev::Exam", "normexam ~ standLRT + sex + (standLRT + sex|school)"),
    "hsb82": ("mlmRev::Hsb82", "mAch ~ meanses * cses + sector * cses + (cses|school)"),
    "scotssec": ("mlmRev::ScotsSec", "attain ~ verbal * sex + (1|primary) + (1|second)"),
    "egsingle": ("mlmRev::egsingle", "math ~ year + (year|childid) + (year|schoolid)"),
    "chem97": ("mlmRev::Chem97", "score ~ gcsecnt + (1|lea/school)"),
    "verbagg-linear": ("lme4::VerbAgg", "I(r2 == 'Y') ~ Anger + Gender + btype + situ + (1|id) + (1|item)"),
}
BINOMIAL = {
    "cbpp": ("lme4::cbpp", "cbind(incidence, size - incidence) ~ period + (1|herd)"),
    "contraception": (
        "mlmRev::Contraception",
        "I(use == 'Y') ~ age + I(age^2) + urban + livch + (1|district)",
    ),
    "contraception-slopes": (
        "mlmRev::Contraception",
        "I(use == 'Y') ~ age + urban + livch + (urban|district)",
    ),
    "verbagg": ("lme4::VerbAgg", "I(r2 == 'Y') ~ Anger + Gender + btype + situ + (1|id) + (1|item)"),
    "guimmun": ("mlmRev::guImmun", "I(immun == 'Y') ~ kid2p + mom25p + rural + pcInd81 + (1|comm/mom)"),
}
MODELS = {
    name: {"data": data, "formula": formula, "family": family}
    for family, models in [("gaussian", GAUSSIAN), ("binomial", BINOMIAL)]
    for name, (data, formula) in models.items()
}
FLAT = {"intercept": qm.Flat(), "fixed": qm.Flat()}


@dataclass(frozen=True)
class Agreement:
    """How one posterior compares with lme4's estimates."""

    method: str
    seconds: float
    error: float
    warnings: list[str]
    shift: float  # the largest difference of a fixed effect, in posterior sds
    sd_ratios: pd.Series  # posterior sd over standard error
    inside: pd.Series  # for each scale that is off the boundary
    exact: float | None  # the largest difference of an estimate or its error at fixed scales, in errors


def run_lme4(names: list[str], folder: Path) -> None:
    """Write each model's data and lme4's estimates to the folder."""
    listing = folder / "models.json"
    listing.write_text(json.dumps({name: MODELS[name] for name in names}))
    subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), folder], check=True)
    listing.unlink()


def load(name: str, folder: Path) -> tuple[pd.DataFrame, dict]:
    """The data, with factors in R's order so that the baselines match, and lme4's estimates."""
    lme4 = json.loads((folder / f"{name}.json").read_text())
    levels = lme4["levels"]
    data = pd.read_csv(folder / f"{name}.csv", dtype=dict.fromkeys(levels, str), keep_default_na=False)
    return data.astype({column: pd.CategoricalDtype(own) for column, own in levels.items()}), lme4


def _key(name: str) -> tuple:
    """What a parameter is called in both packages, whatever the order of its interactions."""
    name = name.replace("(Intercept)", "1").replace("Intercept", "1").replace("**", "^")
    name = re.sub(r"\[T\.|[][() ]", " ", name)
    kind = name.split(" ")[0] if "|" in name else ""
    sides = name.removeprefix(kind).replace(" ", "").split("|")
    return kind, *(frozenset(re.split("[:,]", side)) for side in sides)


def _renamed(values: dict, names: pd.Index) -> pd.Series:
    by_key = {_key(name): value for name, value in values.items()}
    if len(by_key) != len(names):
        raise KeyError(f"lme4 has {list(values)} and quadmix has {list(names)}")
    return pd.Series([by_key[_key(name)] for name in names], names, dtype=float)


def compare(data: pd.DataFrame, lme4: dict) -> Agreement:
    """Fit the model that lme4 fitted."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = time.perf_counter()
        fit = qm.fit(lme4["formula"], data, family=lme4["family"], priors=qm.Priors(**FLAT), progress=False)
        mean, sd = fit.mean, fit.sd
        seconds = time.perf_counter() - start
        fixed, scales = fit.fixef().index, fit.scales()
    estimates, errors = _renamed(lme4["fixed"], fixed), _renamed(lme4["se"], fixed)
    reml = _renamed(lme4["scales"], scales.index)
    correlation = reml.index.str.startswith("cor(")
    interior = np.where(correlation, reml.abs() < 0.999, reml > 1e-3 * scales["sd"])

    exact = None
    if lme4["family"] == "gaussian" and not correlation.any():
        sds = reml.drop("sigma").clip(lower=1e-9 * reml["sigma"])  # `Fixed` refuses zero
        known = {name[3:-1]: qm.Fixed(value) for name, value in sds.items()}
        held = qm.fit(
            lme4["formula"], data, priors=qm.Priors(**FLAT, sd=known, sigma=qm.Fixed(reml["sigma"]))
        )
        differences = [(held.mean[fixed] - estimates) / errors, held.sd[fixed] / errors - 1]
        exact = float(np.abs(differences).max())
    return Agreement(
        fit.method,
        seconds,
        fit.error,
        [str(warning.message) for warning in caught],
        float(((mean[fixed] - estimates) / sd[fixed]).abs().max(skipna=False)),
        sd[fixed] / errors,
        reml.between(scales["lower"], scales["upper"])[interior],
        exact,
    )


def _row(name: str, rows: int, lme4: dict, found: Agreement) -> dict[str, str]:
    return {
        "Model": name + " (singular in lme4)" * lme4["singular"],
        "Formula": "`" + lme4["formula"].replace("|", "\\|") + "`",
        "Rows": f"{rows:,}",
        "Method": found.method,
        "Time, s": f"{found.seconds:.3f}",
        "lme4, s": f"{lme4['seconds']:.3f}",
        "Error": f"{found.error:.0e}",
        "Shift": f"{found.shift:.3f}",
        "sd / se": f"{found.sd_ratios.min():.2f}–{found.sd_ratios.max():.2f}",
        "Inside": f"{found.inside.sum()} of {len(found.inside)}",
        "Exact": "" if found.exact is None else f"{found.exact:.0e}",
        "Warnings": str(len(found.warnings)),
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"default: all of {', '.join(MODELS)}")
    parser.add_argument("--store", type=Path, help="keep the data and lme4's estimates in this folder")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(MODELS):
        parser.error(f"unknown models: {', '.join(sorted(unknown))}")
    names = arguments.names or list(MODELS)

    table, notes = [], []
    with tempfile.TemporaryDirectory() as temporary:
        folder = arguments.store or Path(temporary)
        folder.mkdir(parents=True, exist_ok=True)
        run_lme4(names, folder)
        for name in names:
            print(name, file=sys.stderr)
            data, lme4 = load(name, folder)
            try:
                found = compare(data, lme4)
            except qm.QuadmixError as error:
                notes.append(f"- {name} failed: {error}")
                continue
            table.append(_row(name, len(data), lme4, found))
            notes += [f"- {name} warned: {message}" for message in found.warnings]
            notes += [
                f"- {name}: lme4's `{s}` is outside its interval." for s in found.inside.index[~found.inside]
            ]
    print(
        tabulate(table, "keys", "pipe", disable_numparse=True), "", *notes, f"\n{lme4['versions']}.", sep="\n"
    )
    return int(len(table) < len(names))


if __name__ == "__main__":
    sys.exit(main())
