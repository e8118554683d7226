PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check
# Many tests wait for a process or a server, so two workers more than there are cores keep those busy.
WORKERS ?= $(shell $(PYTHON) -c 'import os; print(min((os.cpu_count() or 1) + 2, 8))')

# The tests start many processes, and each would compile the package again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo sync test test-slow test-system lint format check-wheel docs bench soak soak-short fuzz pins

demo: $(VENV)/.runtime
	$(BIN)/kiwisync demo
	@echo "First put kiwisync on your PATH with: source $(BIN)/activate"

sync: $(VENV)/.runtime
	$(BIN)/kiwisync sync

test: $(VENV)/.development
	$(BIN)/pytest --numprocesses $(WORKERS) --dist worksteal -q

test-slow: $(VENV)/.development
	$(BIN)/pytest --numprocesses $(WORKERS) --dist worksteal -q -m slow

test-system: $(VENV)/.development
	$(BIN)/pytest -q -m system

lint: $(VENV)/.development
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

format: $(VENV)/.development
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

check-wheel: $(VENV)/.development
	$(BIN)/python -m tests.installed

docs: $(VENV)/.development
	$(BIN)/python -m tests.dictionary > docs/data-dictionary.md

bench: $(VENV)/.development .venv-dlt/.installed
	$(BIN)/python -m benchmarks $(ONLY)

soak: $(VENV)/.development
	$(BIN)/python -m tests.soak --upgrade --faults 100 --jobs $(or $(JOBS),3) $(if $(SEEDS),--seeds $(SEEDS),--new-seeds 10)

soak-short: $(VENV)/.development
	$(BIN)/python -m tests.soak

fuzz: $(VENV)/.development
	$(PIP) --constraint constraints.txt --editable '.[fuzz]'
	$(BIN)/python -m tests.fuzz $(ONLY) --minutes $(or $(MINUTES),10)
	FUZZED=.fuzz $(BIN)/pytest -q -m "" tests/fuzz/test_storing.py

pins:
	$(PYTHON) -m venv --clear .venv-pins
	.venv-pins/bin/python -m pip install --quiet --editable '.[dev]'
	.venv-pins/bin/python -m pip freeze --exclude-editable > constraints.txt
	rm -r .venv-pins

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit("kiwisync needs Python 3.11 or newer. Try: make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runtime: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) --constraint constraints.txt --editable .
	@touch $@

$(VENV)/.development: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) --constraint constraints.txt --editable '.[dev]'
	@touch $(VENV)/.runtime $@

.venv-dlt/.installed: benchmarks/requirements-dlt.txt
	$(PYTHON) -m venv .venv-dlt
	.venv-dlt/bin/python -m pip install --quiet --requirement $<
	@touch $@
