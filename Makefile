PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-minimum test-newest lint docs benchmark

demo: $(VENV)/.runtime
	$(BIN)/bvarjax run configs/demo.toml --out out/demo --overwrite

# Each worker has one core, so more BLAS threads would only wait for each other.
test test-slow test-minimum test-newest: export OPENBLAS_NUM_THREADS = 1

test: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist loadfile

test-slow: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist worksteal -m slow

# The same tests in an environment of its own, with each dependency at its declared minimum.
test-minimum:
	$(PYTHON) -m venv --clear $(VENV)-minimum
	sed -n 's/^.*"\([a-z][a-z0-9-]*\)[^">]*>=\([0-9.]*\)".*$$/\1==\2/p' pyproject.toml > $(VENV)-minimum/lowest.txt
	$(VENV)-minimum/bin/pip install --quiet -c $(VENV)-minimum/lowest.txt -e '.[dev]'
	$(VENV)-minimum/bin/pytest -n 2 --dist loadfile $(TESTS)

# A short run on a newer Python, with no version pinned: a reader, a sampler's checks and the command.
NEWEST_PYTHON ?= python3.12
NEWEST_TESTS = tests/data/test_declare.py tests/data/test_misread.py tests/kernels/test_algebra.py \
	tests/kernels/test_scan.py tests/inference/test_reference.py tests/cli/test_declared.py tests/promises/test_formats.py
test-newest: $(VENV)-newest/.installed
	$(VENV)-newest/bin/python -c 'import sys, jax; print(sys.version.split()[0], "with JAX", jax.__version__)'
	$(VENV)-newest/bin/pytest -n 2 $(NEWEST_TESTS)

$(VENV)-newest/.installed: pyproject.toml
	@$(NEWEST_PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 12) and "Set NEWEST_PYTHON to Python 3.12 or newer.")'
	$(NEWEST_PYTHON) -m venv --clear $(VENV)-newest
	$(VENV)-newest/bin/pip install --quiet -e . chex openpyxl pytest pytest-timeout pytest-xdist
	touch $@

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

benchmark: $(VENV)/.runtime
	$(BIN)/python -m benchmarks.targets $(DATA)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: set PYTHON.")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runtime: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet -c constraints.txt -e .
	touch $@

$(VENV)/.dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet -c constraints.txt -e '.[dev]'
	touch $@ $(VENV)/.runtime
