"""`--prior NAME=PRIOR`, read as text: nothing in it is evaluated."""

import re
from collections.abc import Collection, Iterable
from dataclasses import fields
from typing import Any

from quadmix.errors import PriorError
from quadmix.priors.distributions import (
    LKJ,
    Beta,
    Exponential,
    Fixed,
    Flat,
    HalfCauchy,
    HalfNormal,
    HalfStudentT,
    LogNormal,
    Normal,
)
from quadmix.priors.given import Priors
from quadmix.priors.structures.kinds import BYM2, ICAR

FAMILIES: dict[str, Any] = {
    kind.__name__: kind
    for kind in (Normal, Flat, HalfNormal, HalfStudentT, HalfCauchy, Exponential, LogNormal, Fixed, LKJ, Beta)
}
# A name may hold any character, as in `C(x, levels=[1, 2])[T.2]`, so the prior is found from the right.
_STATEMENT = re.compile(r"(.+)[=~]\s*(?:qm\.)?([A-Za-z]\w*)\s*(?:\(([^()]*)\))?", re.DOTALL)
_SLOTS = ("intercept", "fixed", "sd", "cor", "sigma")

_SPATIAL = re.compile(r"(.+?)\s*[=~]\s*(?:qm\.)?(ICAR|BYM2)\s*(?:\(\s*\))?", re.DOTALL | re.IGNORECASE)


def spatial_priors(statements: Iterable[str]) -> dict[str, type[ICAR] | type[BYM2]]:
    """The terms that statements such as "1|state=ICAR" give the map of --neighbours. `state` is `1|state`."""
    found: dict[str, type[ICAR] | type[BYM2]] = {}
    for match in filter(None, (_SPATIAL.fullmatch(statement.strip()) for statement in statements)):
        effect, _, factor = re.sub(r"^(?:sd)?\((.*)\)$", r"\1", match[1]).rpartition("|")
        if (term := f"{effect.strip() or 1}|{factor.strip()}") in found:
            raise PriorError(f"--prior gives {term} two structures. Keep one.")
        found[term] = ICAR if match[2].upper() == "ICAR" else BYM2
    return found


def parse_priors(statements: Iterable[str], more_slots: Collection[str] = ()) -> Priors:
    """The priors that some `--prior` flags state. `more_slots` are those that only some families have."""
    whole: dict[str, Any] = {}
    named: dict[str, Any] = {}
    for statement in (own for own in statements if not _SPATIAL.fullmatch(own.strip())):
        match = _STATEMENT.fullmatch(statement.strip())
        if not match:
            raise PriorError(
                f"--prior {statement!r} is not NAME=PRIOR with plain numbers. Examples: "
                '"sigma=HalfNormal(10)", "sd(1|state)=Exponential(0.5)", "age=Normal(0, 2)".'
            )
        name, prior = match[1].strip(), _prior(match[2], match[3] or "", statement)
        slot, key = _place(name, more_slots)
        given = whole if key is None else named.setdefault(slot, {})
        if (key or slot) in given:
            raise PriorError(f"--prior is given twice for {name}. Keep one.")
        given[key or slot] = prior
    for slot in whole.keys() & named.keys():
        raise PriorError(
            f"--prior {slot}=... covers {next(iter(named[slot]))!r}, which has a prior of its own. "
            "Give one prior for all, or one for each by name."
        )
    return Priors(**whole, **named)


def _place(name: str, more_slots: Collection[str]) -> tuple[str, str | None]:
    """The argument of `Priors` that a name belongs to, and its key there."""
    if name in (*_SLOTS, *more_slots, "Intercept"):
        return name.lower(), None
    if name.startswith("sigma["):
        return "sigma", name
    if name.startswith("threshold[") and "thresholds" in more_slots:
        return "thresholds", name
    if "rho" in more_slots and (match := re.fullmatch(r"rho\((.+)\)(\{.+\})?", name)):
        return "rho", name if match[2] else match[1]
    if match := re.fullmatch(r"(sd|cor)\(.+\)\{.+\}", name):
        return match[1], name
    if match := re.fullmatch(r"(sd|cor|fixed)(?:\((.+)\)|\[(.+)\])", name):
        key = match[2] or match[3]
        return match[1], name if match[1] == "cor" and "," in key else key
    return ("sd" if re.fullmatch(r"[^`(\[]+\|.+", name) else "fixed"), name


def _prior(name: str, arguments: str, statement: str) -> Any:
    family = next((kind for known, kind in FAMILIES.items() if known.lower() == name.lower()), None)
    if family is None:
        raise PriorError(f"--prior {statement!r}: there is no prior {name!r}. Use {', '.join(FAMILIES)}.")
    parts = [part.rpartition("=") for part in arguments.split(",") if arguments.strip()]
    keywords = [(key.strip(), value) for key, _, value in parts if key]
    try:
        if len(dict(keywords)) == len(keywords):
            positional = [float(value) for key, _, value in parts if not key]
            return family(*positional, **{key: float(value) for key, value in keywords})
    except PriorError:
        raise
    except (TypeError, ValueError):
        pass
    form = f"{family.__name__}({', '.join(field.name for field in fields(family))})"
    raise PriorError(f"--prior {statement!r}: write {form}, with plain numbers.")
