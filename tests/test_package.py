"""The public surface, and the cost of importing it."""

import inspect
import subprocess
import sys

import pytest

import quadmix as qm


@pytest.mark.parametrize("name", qm.__all__)
def test_everything_public_has_a_docstring(name):
    value = getattr(qm, name)
    public = getattr(value, "__all__", [key for key in vars(value) if not key.startswith("_")])
    members = [getattr(value, key) for key in public if inspect.isfunction(getattr(value, key))]
    assert value.__doc__ and all(map(inspect.getdoc, members))


def test_importing_loads_no_extra():
    late = {"matplotlib", "arviz", "dask", "tabulate", "jinja2"}
    code = f"import sys, quadmix; print(*{late} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout.strip() == b""
