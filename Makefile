PYTHON ?= python3
# LOWEST=1 holds each dependency at the lowest version that pyproject.toml allows, in an environment of its own.
VENV ?= $(if $(LOWEST),.venv-lowest,.venv)
BIN := $(VENV)/bin
SOURCES := pyproject.toml scripts/build_kernel.py $(wildcard operators/age_operators/structured/kernel/*)
# Most modules of the dependencies are never imported, so byte-compiling them all would only add time.
INSTALL := -m pip install -q --no-compile
PYTEST := $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal --ignore tests/slepc $(TESTS)
CONDA_FORGE := micromamba create -q -y --override-channels -c conda-forge

.PHONY: demo test test-slow lint test-wheel test-free-threaded test-windows validate benchmark
.PHONY: test-slepc test-slepc-real test-slepc-complex

demo: $(VENV)/.installed
	$(BIN)/spectral-epi analyze measles

test: $(VENV)/.test
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.test
	$(PYTEST) -m slow

# With a cache, mypy can pass code that it refuses on a fresh machine.
lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --cache-dir=/dev/null
	PYTHONPATH=. $(BIN)/lint-imports
	PYTHONPATH=.:operators $(BIN)/python scripts/import_circles.py spectral_epi age_operators

# USER_PYTHON installs the wheel that PYTHON builds.
test-wheel: $(VENV)/.dev
	bash scripts/test-wheel.sh $(BIN)/python $(USER_PYTHON)

test-slepc: test-slepc-real test-slepc-complex

test-slepc-real test-slepc-complex: test-slepc-%: | .venv-slepc-%
	$|/bin/python $(INSTALL) .
	REQUIRE_SLEPC=1 micromamba run -p ./$| python -m pytest -q tests/slepc

# Python warns if a module makes it take the GIL.
test-free-threaded: | .venv-free-threaded
	$|/bin/python $(INSTALL) .
	CI=true $|/bin/python -W error::RuntimeWarning -m pytest -q tests/age_operators/test_solve.py -m "not slow"

test-windows: | $(BIN)/pip
	bash scripts/test-windows.sh $(BIN)/python

validate: $(VENV)/.test
	$(BIN)/python -m validation.papers
	$(BIN)/python -m validation.growth_bounds
	$(BIN)/python -m validation.dynamics

benchmark: $(VENV)/.test
	$(BIN)/python -m validation.benchmark

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: PACKAGE := .
$(VENV)/.test: PACKAGE := ".[test]"
$(VENV)/.dev: PACKAGE := ".[dev]"
$(VENV)/.installed $(VENV)/.test $(VENV)/.dev: $(SOURCES) | $(BIN)/pip
ifdef LOWEST
	$(BIN)/python scripts/lowest_versions.py > $(VENV)/lowest.txt
	$(BIN)/python $(INSTALL) -r $(VENV)/lowest.txt -e .
else
	$(BIN)/python $(INSTALL) -e $(PACKAGE)
endif
	@touch $@

.venv-slepc-real .venv-slepc-complex: .venv-slepc-%:
	$(CONDA_FORGE) -p ./$@ "python>=3.11" pip pytest slepc4py "slepc=*=$**"

.venv-free-threaded:
	$(CONDA_FORGE) -p ./$@ python-freethreading pip pytest
