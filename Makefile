# Each target sets up what it needs in a virtual environment. Only Python 3.11 or later is required.
PYTHON ?= python3
VENV ?= .venv
OLDEST ?= $(VENV)-oldest
BIN = $(VENV)/bin
CORES = --numprocesses auto --maxprocesses 4

.PHONY: demo test test-oldest test-browser lint docs notebooks check-wheel clean

demo: $(VENV)/.core
	@$(BIN)/python examples/schools.py
	@echo
	@$(BIN)/python examples/election88.py build/election88.html

test: $(VENV)/.test
	$(BIN)/python -m pytest -q $(CORES)

test-oldest: $(OLDEST)/.installed
	$(OLDEST)/bin/python -m pytest -q $(CORES)

# Needs Chromium or Chrome on PATH, or its path in CHROMIUM.
test-browser: $(VENV)/.browser
	$(BIN)/python -m pytest -q tests/browser

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict src

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

notebooks: $(VENV)/.dev
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/jupyter-execute --timeout=600 notebooks/*.ipynb

check-wheel: $(VENV)/.dev
	.ci/check-wheel $(BIN)/python

clean:
	rm -rf $(VENV) $(OLDEST) build dist site

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	@touch $@

$(VENV)/.test $(VENV)/.dev $(VENV)/.browser: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	@touch $@

# pip cannot ask for the lowest versions that pyproject.toml allows; uv can.
$(OLDEST)/.installed: pyproject.toml
	$(PYTHON) -m venv --clear $(OLDEST)
	$(OLDEST)/bin/python -m pip install --quiet --disable-pip-version-check uv
	$(OLDEST)/bin/uv pip install --quiet --python $(OLDEST)/bin/python --resolution lowest-direct --editable ".[test]"
	@touch $@
