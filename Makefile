# Each target makes .venv with pip if it is missing, and installs only the extra that it needs.
PYTHON ?= python3
BIN := .venv/bin
CONFIG ?=

.PHONY: demo test lint bench scripts libraries study

demo: .venv/.demo
	$(BIN)/python -m experiments.demo $(CONFIG)

test: .venv/.test
	$(BIN)/python -m pytest -q -n 2 --dist loadfile

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.bench
	$(BIN)/python -m experiments.bench $(CONFIG)

scripts: .venv/.bench
	$(BIN)/python -m experiments.scripts $(CONFIG)

libraries: .venv/.libraries
	$(BIN)/python -m experiments.scripts.libraries $(CONFIG)

study: .venv/.study
	$(BIN)/python -m experiments.study $(CONFIG)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
