PYTHON ?= python3
BIN := .venv/bin
# These take minutes each and share no fixture, so they are dealt out one by one.
LONGEST := tests/pipelines/test_recovery.py tests/test_installed.py tests/pipelines/deploy

# Two test processes share the cores, so threads within each would only be in the way.
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2

.PHONY: install demo test test-slow test-accuracy lint pins

install: .venv/installed

# uv only speeds the install up; infra/constraints.txt decides the versions.
.venv/installed: pyproject.toml infra/constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python \
		--constraint infra/constraints.txt --editable ".[dev,postgres,s3]"
	$(BIN)/python -m compileall -q pipelines validation models
	touch $@

demo: install
	$(BIN)/bess demo

test: install
	$(PYTEST) --dist loadfile -m "not slow and not accuracy"

test-slow: install
	$(PYTEST) --dist loadfile -m slow $(addprefix --ignore=,$(LONGEST))
	$(PYTEST) --dist worksteal -m slow $(LONGEST)

test-accuracy: install
	$(PYTEST) -m accuracy

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

pins:
	$(BIN)/uv pip compile --quiet --all-extras --no-header --no-annotate \
		--output-file infra/constraints.txt pyproject.toml
