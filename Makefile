PYTHON ?= python3
# LOWEST=1 holds each dependency at the lowest version that pyproject.toml allows, in an environment of its own.
VENV ?= $(if $(LOWEST),.venv-lowest,.venv)
PINS := $(if $(LOWEST),-c $(VENV)/lowest.txt)
BIN := $(VENV)/bin

.PHONY: demo test test-slow lint test-slepc test-wheel validate benchmark

demo: $(VENV)/.installed
	$(BIN)/spectral-epi analyze measles

test: $(VENV)/.dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 --ignore tests/slepc -m "not slow"

test-slow: $(VENV)/.dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 --ignore tests/slepc -m slow

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	PYTHONPATH=. $(BIN)/lint-imports

test-slepc: $(VENV)/.dev
	bash scripts/install-slepc.sh $(VENV)
	REQUIRE_SLEPC=1 $(BIN)/pytest -q tests/slepc

test-wheel: $(VENV)/.dev
	bash scripts/test-wheel.sh $(BIN)/python

validate: $(VENV)/.dev
	$(BIN)/python -m validation.papers
	$(BIN)/python -m validation.growth_bounds
	$(BIN)/python -m validation.dynamics

benchmark: $(VENV)/.dev
	$(BIN)/python -m validation.benchmark

$(VENV)/.installed: pyproject.toml $(wildcard operators/age_operators/structured/kernel/*)
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(if $(LOWEST),$(BIN)/python scripts/lowest_versions.py > $(VENV)/lowest.txt)
	$(BIN)/python -m pip install -q $(PINS) -e .
	@touch $@

$(VENV)/.dev: $(VENV)/.installed
	$(BIN)/python -m pip install -q $(PINS) -e ".[dev]"
	@touch $@
