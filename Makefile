PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The tests start hundreds of processes, and each would compile the source again without its bytecode.
PYTEST := PYTHONDONTWRITEBYTECODE= OMP_NUM_THREADS=1 $(BIN)/pytest -q --numprocesses 2 --dist loadfile --no-loadscope-reorder

.PHONY: demo test test-more test-public test-install benchmark lint clean

demo: $(VENV)/.installed
	$(BIN)/scenarist solve examples/microgrid

test: $(VENV)/.installed-dev
	$(PYTEST)

test-more: $(VENV)/.installed-dev
	$(PYTEST) -m more

test-public: $(VENV)/.installed-dev
	$(BIN)/pytest -q -m "long or not long" tests/master/twostage/test_public_smps.py tests/master/nonlinear/test_public_nonlinear.py

test-install:
	PYTHON=$(PYTHON) .ci/install

benchmark: $(VENV)/.installed
	$(BIN)/pip install --quiet --editable ".[benchmark]"
	PYTHONDONTWRITEBYTECODE= $(BIN)/python -m benchmarks $(PARTS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p scenarist
	$(BIN)/python .ci/check_imports.py

clean:
	rm -rf $(VENV) build *.egg-info .mypy_cache .pytest_cache .ruff_cache

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/.installed
