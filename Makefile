# Each target makes its own virtual environment. Choose the interpreter with PYTHON=python3.12.
PYTHON ?= python3
VENV := .venv/$(shell $(PYTHON) -c "import sys; print('%d.%d' % sys.version_info[:2])")
BIN := $(abspath $(VENV))/bin
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
IN_PARALLEL := -q -n auto --dist worksteal
PYTEST := $(ONE_THREAD) $(BIN)/pytest $(IN_PARALLEL)
LOWEST := $(VENV)-lowest
# Between them, these use every dependency. The rest mostly compile models or check statistics.
QUICK_TESTS := $(wildcard tests/test_*.py) \
	$(addprefix tests/,datasets diagnostics lattice linalg models plots released spectral theory) \
	$(addprefix tests/sampling/test_,arguments.py driver.py saving.py) \
	$(addprefix --ignore=tests/diagnostics/test_,any_likelihood.py model_shapes.py) \
	--ignore=tests/models/test_prediction.py

.PHONY: demo test test-lowest test-long test-examples lint docs bench

demo: $(VENV)/has-geo $(VENV)/has-plots
	mkdir -p output
	cd output && $(BIN)/python ../case_studies/north_carolina.py
	@echo Saved output/north_carolina.png

test: $(VENV)/has-test
	$(PYTEST)

# Needs Python 3.11, the oldest that we support: some of these versions have no later wheels.
test-lowest: $(LOWEST)/has-test
	$(ONE_THREAD) $(LOWEST)/bin/pytest $(IN_PARALLEL) $(QUICK_TESTS) \
		-m "not long and not case_study and not compiles_c"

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
	@$(ONE_THREAD) $(BIN)/python -m case_studies.benchmarks $(PARTS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

$(LOWEST)/has-test: pyproject.toml .ci/lowest_versions.py
	$(PYTHON) -m venv --clear $(LOWEST)
	$(PYTHON) .ci/lowest_versions.py > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/python -m pip install --quiet --constraint $(LOWEST)/constraints.txt \
		--editable ".[test]"
	touch $@
