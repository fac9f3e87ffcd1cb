# `make lint` installs the versions of ruff and mypy that pyproject.toml pins, so they are stated once.
repos:
  - repo: local
    hooks:
      - id: lint
        name: ruff and mypy
        entry: make lint
        language: system
        files: '\.(py|ipynb|md)$|^pyproject\.toml$'
        pass_filenames: false
