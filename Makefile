# Every target makes its own environment first. Needs Python 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-long lint peers

demo: $(VENV)/installed
	$(BIN)/jaxce demo --overwrite

test: $(VENV)/installed-test
	$(BIN)/pytest -n 2 --dist loadfile

test-long: $(VENV)/installed-test
	$(BIN)/pytest -n 2 --dist loadfile -m long

lint: $(VENV)/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The packages that the benchmarks compare with get an environment of their own.
peers:
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/pip install --quiet gpboost parafields gaussianfft

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/installed-test: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[test]"
	touch $@ $(VENV)/installed
