PYTHON ?= python3
BIN := .venv/bin
LOWEST := .venv/lowest

.PHONY: demo test lint lowest benchmarks

# The example's solver is started as python3, which is to be the environment's.
demo: .venv/installed
	PATH="$(CURDIR)/$(BIN):$$PATH" rbdo-sim run examples/truss-fe/study.toml --jobs 2

# Many tests start the program afresh, which is slow where Python is told to keep no bytecode.
# glibc is told to keep freed memory, or it returns each large array to the system, which takes a twelfth of the time.
test: export MALLOC_MMAP_THRESHOLD_ = 33554432
test: export MALLOC_TRIM_THRESHOLD_ = 1073741824
test: .venv/installed-dev
	$(BIN)/python -m compileall -q rbdo_sim adapters cache
	PATH="$(CURDIR)/$(BIN):$$PATH" pytest -n auto --dist worksteal

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The tests again, or those in TESTS, with the oldest release of each dependency that pyproject.toml allows.
# The stored JSON Schema is worded as the newest pydantic words it.
lowest:
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python -m pip install --quiet uv hypothesis pytest pytest-xdist
	$(LOWEST)/bin/uv pip install --quiet --python $(LOWEST) --resolution lowest-direct '.[cluster]' 'pandas>=2.2.2'
	PATH="$(abspath $(LOWEST))/bin:$$PATH" pytest -n auto --dist worksteal -k 'not test_every_key_function' $(TESTS)

benchmarks: .venv/installed
	$(BIN)/python benchmarks/calls.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ .venv/installed
