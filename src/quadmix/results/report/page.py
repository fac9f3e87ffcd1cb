"""The templates filled in, as one file that may load nothing and run no script but its own."""

import base64
import hashlib
import math
import os
from functools import cache
from importlib import metadata, resources
from typing import TYPE_CHECKING, Any

from quadmix.disk import replacing
from quadmix.results.display.render import escape

if TYPE_CHECKING:
    from jinja2 import Template


def write_page(path: str | os.PathLike[str], **sections: Any) -> None:
    text = _template().render(sections)
    with replacing(path) as file:
        file.write(text.encode(errors="backslashreplace"))


@cache
def _template() -> "Template":
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(_source),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        # A control character in a label could reverse or hide the text after it.
        finalize=lambda value: escape(value, "text") if type(value) is str else value,
    )
    environment.filters["count"] = lambda value: f"{value:,.0f}" if value >= 10 else f"{value:.3g}"
    environment.tests["known"] = lambda value: not math.isnan(value)
    style, script = _source("report.css"), _source("report.js")
    policy = (
        f"default-src 'none'; style-src '{_digest(style)}'; script-src '{_digest(script)}'; img-src data:; "
        "base-uri 'none'; form-action 'none'"
    )
    fixed = {"style": style, "script": script, "policy": policy, "version": metadata.version("quadmix")}
    return environment.get_template("report.html", globals=fixed)


def _source(name: str) -> str:
    return (resources.files("quadmix.results.report") / "templates" / name).read_text(encoding="utf-8")


def _digest(text: str) -> str:
    return "sha256-" + base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()
