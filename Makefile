# Every target makes its own environment first. Needs Python 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
QUICK = tests/test_docs.py tests/conditioning/test_kriging.py tests/compilation \
	tests/workflow/posterior/test_sampling.py

.PHONY: demo test test-examples test-newest install-newest test-long lint docs pictures peers

demo: $(VENV)/installed
	$(BIN)/jaxce demo --overwrite

test: $(VENV)/installed-test
	$(BIN)/pytest -n 2 --dist loadfile

test-examples: $(VENV)/installed-test
	$(BIN)/pytest -n 2 -m examples

# A quick subset on the newest Python at hand, for which pip takes the newest JAX.
test-newest: install-newest
	.venv-newest/bin/pytest -n 2 --dist loadfile $(QUICK)
	.venv-newest/bin/pytest -n 2 -m long tests/bayes/test_hierarchies.py -k three_scenes

install-newest:
	$(MAKE) PYTHON="$$($(PYTHON) .ci/newest_python.py)" VENV=.venv-newest .venv-newest/installed-test

test-long: $(VENV)/installed-test
	$(BIN)/pytest -n 2 --dist loadfile -m long

lint: $(VENV)/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/installed-test
	$(BIN)/sphinx-build --fail-on-warning --fresh-env --quiet docs docs/_build

pictures: $(VENV)/installed
	$(BIN)/python docs/make_pictures.py

# The packages that the benchmarks compare with get an environment of their own.
peers:
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/pip install --quiet gpboost parafields gaussianfft pydineof netCDF4

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/installed-test: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[test]"
	touch $@ $(VENV)/installed
