PYTHON ?= python3
VENV ?= .venv
LOWEST ?= .venv-lowest
# One for each interpreter, since a venv cannot change its Python.
NEWEST ?= .venv-newest-$(shell $(PYTHON) -c "import sys; print(sys.implementation.cache_tag)")
# Installs skip byte-compiling for speed, so what is imported must be cached as it runs.
unexport PYTHONDONTWRITEBYTECODE
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile -c constraints.txt
PARALLEL := -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-lowest test-newest lint docs experiments bench

demo: $(VENV)/.base
	$(BIN)/torchslice demo --out outputs/demo

test: $(VENV)/.test
	$(BIN)/pytest -q $(PARALLEL) $(ARGS)

# The same tests, with every requirement at the lowest version that pyproject.toml allows.
test-lowest:
	$(PYTHON) -m venv $(LOWEST)
	$(PYTHON) .ci/floors.py > $(LOWEST)/floors.txt
	$(LOWEST)/bin/python -m pip install --quiet --no-compile -c $(LOWEST)/floors.txt -e ".[test]"
	$(LOWEST)/bin/pytest -q $(ARGS)

# The same tests, on the newest release of everything, as a plain `pip install` gives a user.
test-newest:
	$(PYTHON) -m venv $(NEWEST)
	$(NEWEST)/bin/python -m pip install --quiet --no-compile --upgrade --upgrade-strategy eager -e ".[test]"
	$(NEWEST)/bin/python -m pip list | grep -E '^(torch|numba|numpy|scipy) '
	$(NEWEST)/bin/pytest -q $(PARALLEL) $(ARGS)

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

experiments: $(VENV)/.bench
	$(BIN)/python -m experiments $(ARGS)

# With no ARGS, this also refreshes the table in the docs.
bench: $(VENV)/.bench
	$(BIN)/python -m experiments.bench $(or $(ARGS),--docs docs/benchmarks.md)
	$(if $(ARGS),,$(BIN)/python -m experiments.bench.launches --docs docs/benchmarks.md)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e .
	touch $@

$(VENV)/.test $(VENV)/.docs $(VENV)/.bench: $(VENV)/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e ".[$*]"
	$(if $(filter bench,$*),$(INSTALL) --no-deps python-color-transfer)
	touch $@
