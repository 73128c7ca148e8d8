# Each target makes its own virtual environment. Choose the interpreter with PYTHON=python3.12.
PYTHON ?= python3
VENV := .venv/$(shell $(PYTHON) -c "import sys; print('%d.%d' % sys.version_info[:2])")
BIN := $(abspath $(VENV))/bin
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
PYTEST := $(ONE_THREAD) $(BIN)/pytest -q -n auto --dist worksteal

.PHONY: demo test test-long test-examples lint docs bench

demo: $(VENV)/has-geo $(VENV)/has-plots
	$(BIN)/python case_studies/north_carolina.py

test: $(VENV)/has-test
	$(PYTEST)

test-long: $(VENV)/has-test
	$(PYTEST) -m long

test-examples: $(VENV)/has-test
	$(PYTEST) -m case_study

lint: $(VENV)/has-lint
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/has-docs
	PATH="$(BIN):$$PATH" $(BIN)/sphinx-build -W --keep-going docs docs/_build/html

bench: $(VENV)/has-bench
	@$(ONE_THREAD) $(BIN)/python -m case_studies.benchmarks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
