# Every target sets up .venv by itself. They need Python 3.10 or later and a C++17 compiler.

PYTHON ?= python3
# Tests of a part whose extra is absent are skipped. For more: make test EXTRAS=dev,gcs
EXTRAS ?= dev
PYTEST_FLAGS ?=
# A wheel for each: make dist PYTHONS="python3.10 python3.13"
PYTHONS ?= $(PYTHON)

BIN := .venv/bin
BUILD_INPUTS := pyproject.toml setup.py $(shell find rulesel_core -name '*.pyx' -o -name '*.pxd' -o -name '*.h')
WITH_EXTRAS := .venv/installed-$(EXTRAS)
# A file's tests share fixtures, so they stay on one core. Reordering would leave files with few but slow tests to the end.
PYTEST := $(BIN)/python -m pytest -ra --numprocesses auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder

.PHONY: demo test test-all lint install dist clean

demo: .venv/installed
	@$(BIN)/rulesel demo

test: $(WITH_EXTRAS)
	$(PYTEST) -m "not slow" $(PYTEST_FLAGS)

test-all: $(WITH_EXTRAS)
	$(PYTEST) $(PYTEST_FLAGS)

lint: $(WITH_EXTRAS)
	$(BIN)/ruff check . deploy/flink/local-cluster
	$(BIN)/ruff format --check . deploy/flink/local-cluster
	$(BIN)/mypy

install: $(WITH_EXTRAS)

dist:
	deploy/build-packages $(PYTHONS)

clean:
	rm -rf .venv build dist rulesel.egg-info
	find rulesel_core -name '*.so' -delete

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: $(BUILD_INPUTS) | $(BIN)/pip
	@echo "Installing rulesel into .venv and compiling its kernels. This takes a few minutes, once."
	$(BIN)/pip install --quiet --editable .
	@touch $@

$(WITH_EXTRAS): $(BUILD_INPUTS) | $(BIN)/pip
	@echo "Installing rulesel[$(EXTRAS)] into .venv and compiling its kernels. This takes a few minutes, once."
	$(BIN)/pip install --quiet --editable ".[$(EXTRAS)]"
	@touch $@ .venv/installed
