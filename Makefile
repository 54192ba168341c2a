PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
NATIVE := $(shell find pacer replay -name '*.pyx' -o -name '*.pxd' -o -name '*.h')

.PHONY: demo test lint bench bench-peer sanitize packages clean

demo: $(VENV)/.replay
	$(BIN)/pacer demo --report demo.html

test: $(VENV)/.dev
	$(BIN)/pytest

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PATH="$(abspath $(BIN)):$$PATH" cython-lint $(filter-out %.h,$(NATIVE)) benchmarks/*.pyx
	$(BIN)/mypy

bench: $(VENV)/.dev
	$(BIN)/pytest benchmarks --benchmark-columns=min,median,rounds --benchmark-sort=name

# rlbidder needs torch, and a pandas older than 3. Set TORCH to get the CPU build, if that is not your default.
TORCH ?= torch
bench-peer: $(VENV)/.dev
	$(PYTHON) -m venv $(VENV)-rlbidder
	$(VENV)-rlbidder/bin/pip install --quiet $(TORCH)
	$(VENV)-rlbidder/bin/pip install --quiet rlbidder==0.1.0 "pandas<3"
	RLBIDDER_PYTHON=$(VENV)-rlbidder/bin/python $(BIN)/pytest benchmarks/test_loop.py -k rlbidder

sanitize: $(VENV)/.dev
	.ci/sanitize $(BIN)/python

packages:
	PYTHON=$(PYTHON) .ci/packages

clean:
	rm -rf $(VENV) $(VENV)-rlbidder build dist demo.html *.egg-info
	find pacer replay -name '*.so' -delete

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "pacer needs Python 3.11 or newer: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

# A stamp for each extra. Installing compiles the extensions in place.
$(VENV)/.replay $(VENV)/.dev: $(VENV)/.%: pyproject.toml setup.py $(NATIVE) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	@touch $(VENV)/.replay $@
