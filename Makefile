# Every target sets up what it needs, in a virtual environment of its own.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# The tests start hundreds of processes, and each would otherwise compile all that it imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all test-spark lint benchmarks clean

demo: $(VENV)/.has-test
	$(BIN)/stopwise demo

test: $(VENV)/.has-test
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow and not spark"

test-all: $(VENV)/.has-dev
	$(BIN)/pytest -n 2 --dist worksteal -m "not spark"

test-spark: $(VENV)/.has-test $(VENV)/.has-spark
	$(BIN)/pytest -m spark

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmarks: $(VENV)/.has-benchmarks $(VENV)/.has-dev $(VENV)/.has-spark
	for name in design ordinary detection fit replay daemon step monitor spark kill budget incident page canary; do $(BIN)/python benchmarks/$${name}_benchmark.py || exit 1; done
	$(BIN)/python benchmarks/scoreboard.py

clean:
	rm -rf $(VENV) dist .mypy_cache .pytest_cache .ruff_cache

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

# Compiling every module would take most of the time, and the tests import few of them.
$(VENV)/.has-test $(VENV)/.has-spark: PIP_FLAGS := --no-compile

$(VENV)/.has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet $(PIP_FLAGS) --editable ".[$*]"
	touch $@
