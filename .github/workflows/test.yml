# NOT YET RUN: this workflow has only been checked with actionlint.
name: test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

defaults:
  run:
    shell: bash

env:
  HF_HUB_DISABLE_TELEMETRY: "1"
  RAY_USAGE_STATS_ENABLED: "0"
  AWS_EC2_METADATA_DISABLED: "true"
  OMP_NUM_THREADS: "1"
  UV_TORCH_BACKEND: cpu

jobs:
  everything:
    name: Linux, every test
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - name: Install PyTorch without CUDA, which would fill the disk
        run: |
          python -m venv .venv
          .venv/bin/pip install torch torchvision --index-url https://download.pytorch.org/whl/cpu
      - run: scripts/test

  versions:
    name: Linux, ${{ matrix.end }} versions on Python ${{ matrix.python }}
    runs-on: ubuntu-latest
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        include:
          - { end: lowest, python: "3.11" }
          - { end: newest, python: "3.14" }
          - { end: newest, python: "3.15" }
    steps:
      - uses: actions/checkout@v4
      - uses: astral-sh/setup-uv@v6
      - run: scripts/check_versions ${{ matrix.end }} -n 2 --dist loadgroup
        env:
          PYTHON: ${{ matrix.python }}

  systems:
    name: ${{ matrix.system }}, quick tests
    runs-on: ${{ matrix.system }}
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        system: [macos-latest, windows-latest]
    steps:
      - uses: actions/checkout@v4
      - uses: astral-sh/setup-uv@v6
        with:
          python-version: "3.12"
          activate-environment: true
      - run: uv pip install --editable ".[dev]"
      - run: python scripts/check_readme.py
      - run: pytest -q -m "not slow" -n 2 --dist loadgroup
