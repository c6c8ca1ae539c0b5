PYTHON ?= python3
BIN := .venv/bin
LOW := .venv-lowest
LOW_DATA := --time time --event event --treatment a --covariates x1,x2 --horizon 10

# Compiling every installed module is half of pip's time, so Python compiles and keeps those that it imports.
INSTALL := $(BIN)/python -m pip install --quiet --no-compile
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint docs benchmark lowest

demo: .venv/.installed
	$(BIN)/causurv demo

# Idle BLAS threads would spin on the core that the other worker needs.
test: export OPENBLAS_THREAD_TIMEOUT := 4
test: .venv/.installed-dev
	$(BIN)/pytest -n 2 --dist worksteal

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.installed-dev
	$(BIN)/mkdocs build --strict

benchmark: .venv/.installed-dev
	$(BIN)/python -m benchmarks
	$(BIN)/python -m benchmarks.ratios

# The lower bounds of pyproject.toml, with the newest of whatever they depend on in turn.
lowest: export NUMBA_CACHE_DIR := $(LOW)/numba
lowest: $(LOW)/.installed
	$(LOW)/bin/causurv --help
	$(LOW)/bin/causurv risk --help > $(LOW)/help.txt
	$(LOW)/bin/causurv risk 2>&1 | grep "Missing argument"
	$(LOW)/bin/causurv demo --output $(LOW)/demo
	$(LOW)/bin/causurv simulate ziersen --n 500 --output $(LOW)/cohort.xlsx
	$(LOW)/bin/causurv risk $(LOW)/cohort.xlsx $(LOW_DATA) --diagnostics --output $(LOW)/risk.tsv
	$(LOW)/bin/causurv time-lost - $(LOW_DATA) --format json < $(LOW)/cohort.xlsx

$(LOW)/.installed: pyproject.toml
	$(PYTHON) -m venv --clear $(LOW)
	$(LOW)/bin/python -m pip install --quiet uv
	$(LOW)/bin/uv pip install --python $(LOW) --resolution lowest-direct --only-binary :all: --editable ".[dask,readstat]"
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable ".[dev]"
	touch $@ .venv/.installed
