# Everything installs into .venv, made with $(PYTHON). Python 3.11 gets PyMC 5, and 3.12 or later PyMC 6.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist loadfile

.PHONY: demo test test-slow test-lowest lint docs figures

demo: $(VENV)/.package
	$(BIN)/python examples/demo.py

test: lint
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.dev
	$(PYTEST) -m slow

# A short calibration with the lowest versions that pyproject.toml allows. They need Python 3.11 or 3.12.
test-lowest: | $(BIN)/uv
	$(BIN)/uv venv -q --clear -p $(BIN)/python $(VENV)/lowest
	$(BIN)/uv pip install -q -p $(VENV)/lowest --resolution lowest-direct -r pyproject.toml --extra dask --extra umbridge
	$(BIN)/uv pip install -q -p $(VENV)/lowest --no-deps -e .
	OMP_NUM_THREADS=1 MPLBACKEND=Agg $(VENV)/lowest/bin/python .ci/lowest.py

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

# Measures the tables in the README and the manual, and writes them there. ARGS="--help" lists the options.
figures: $(VENV)/.package
	$(BIN)/uv pip install -q -p $(BIN)/python dfo-ls
	$(BIN)/python benchmarks/figures.py $(ARGS)

$(BIN)/uv:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q uv

$(VENV)/.package: pyproject.toml | $(BIN)/uv
	$(BIN)/uv pip install -q --compile-bytecode -p $(BIN)/python -e .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/uv
	$(BIN)/uv pip install -q --compile-bytecode -p $(BIN)/python -e '.[dev]'
	touch $@
