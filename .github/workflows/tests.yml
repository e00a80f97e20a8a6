name: Tests

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

env:
  MLFLOW_DISABLE_TELEMETRY: "true"

jobs:
  suite:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
          cache: pip
          cache-dependency-path: constraints.txt
      - run: make lint docs test

  platforms:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
        python: ["3.11", "3.14"]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
          cache: pip
          cache-dependency-path: constraints.txt
      - run: >-
          python -m pip install --constraint constraints.txt --editable .
          hypothesis ipykernel nbclient pytest pytest-xdist
      - run: python run.py method=alg1 problem=set3 -m
      - run: python -m pytest --numprocesses 2 "@tests/quick.txt"
