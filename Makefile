# Each target makes its own virtual environment. Choose the interpreter with PYTHON=python3.12.
PYTHON ?= python3
VENV := .venv/$(shell $(PYTHON) -c "import sys; print('%d.%d' % sys.version_info[:2])")
BIN := $(abspath $(VENV))/bin
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
IN_PARALLEL := -q -n auto --dist worksteal
PYTEST := $(ONE_THREAD) $(BIN)/pytest $(IN_PARALLEL)
LOWEST := $(VENV)-lowest
# Between them, these reach PyMC 5's side of _compat.py and use every dependency.
DENSITY_OF := tests/sampling/test_block_density.py::test_density_is_the_posterior_over_the_gaussian_proposal
LOWEST_TESTS := $(wildcard tests/test_*.py) \
	$(addprefix tests/,datasets lattice models plots released spectral/test_spectrum.py) \
	$(addprefix --ignore=tests/models/test_,regression_density.py surfaces.py tails.py) \
	$(addprefix tests/diagnostics/test_,areas.py criteria.py pareto_rule.py) \
	tests/inference/test_approximate.py \
	tests/distributions/test_gaussian_fields.py tests/linalg/test_machine_code.py \
	$(patsubst %,tests/sampling/test_%.py,arguments driver general_compiling interruption results saving) \
	$(patsubst %,"$(DENSITY_OF)[%]",masks_and_increments sums_by_einsum_and_cumsum summed_cells)
# Only what is imported gets bytecode. Without any, each process would parse PyMC again.
PIP_INSTALL := -m pip install --quiet --no-compile
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-lowest test-long test-examples references lint docs bench

demo: $(VENV)/has-geo $(VENV)/has-plots
	mkdir -p output
	cd output && $(BIN)/python ../case_studies/north_carolina.py
	@echo Saved output/north_carolina.png

test: $(VENV)/has-test
	$(PYTEST)

test-slow: $(VENV)/has-test
	$(PYTEST) -m "slow or case_study"

# Needs Python 3.11, the oldest that we support: some of these versions have no later wheels.
test-lowest: $(LOWEST)/has-test
	$(ONE_THREAD) $(LOWEST)/bin/pytest $(IN_PARALLEL) $(LOWEST_TESTS)

test-long: $(VENV)/has-test
	$(PYTEST) -m long

test-examples: $(VENV)/has-test
	$(PYTEST) -m case_study

references: $(VENV)/has-test
	$(PYTEST) -m has_reference --renew-references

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
	$(BIN)/python $(PIP_INSTALL) --editable ".[$*]"
	touch $@

$(LOWEST)/has-test: pyproject.toml .ci/lowest_versions.py
	$(PYTHON) -m venv --clear $(LOWEST)
	$(PYTHON) .ci/lowest_versions.py > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/python $(PIP_INSTALL) --constraint $(LOWEST)/constraints.txt --editable ".[test]"
	touch $@
