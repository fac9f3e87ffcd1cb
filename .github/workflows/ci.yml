name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          # The oldest Python supported: the lowest versions of the dependencies have wheels for it.
          python-version: "3.11"
          cache: pip
      # The browser tests use the runner's own Chromium; the script installs one where there is none.
      - run: .ci/run
