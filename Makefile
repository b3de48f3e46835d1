# Each target makes .venv with pip if it is missing, and installs only the extra that it needs.
PYTHON ?= python3
OLDEST_PYTHON ?= python3.10
BIN := .venv/bin
CONFIG ?=
# The tests of what differs between versions of Python, PyTorch, NumPy and SciPy.
VERSIONED := $(addprefix tests/,closures graph kronecker stochastic objectives/test_models.py \
	driver/test_compat.py driver/test_saving.py least_squares/test_terms.py \
	uncertainty/test_covariance.py test_contract.py test_scipy_forms.py)

.PHONY: demo tutorial test test-device test-oldest lint bench pinnacle records networks equations
.PHONY: fine-tuning scripts libraries study answers

demo: .venv/.demo
	$(BIN)/python -m experiments.demo $(CONFIG)

tutorial: .venv/.demo
	$(BIN)/python -m experiments.tutorial

test: .venv/.test
	$(BIN)/python -m pytest -q -n 2 --dist loadfile

test-oldest: .venv-oldest/.test
	.venv-oldest/bin/python -m pytest -q -n 2 --dist loadfile $(VERSIONED)

test-device: .venv/.test
	$(BIN)/python -m pytest -q tests/devices/on_device.py

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.bench
	$(BIN)/python -m experiments.bench $(CONFIG)
	$(if $(CONFIG),,$(BIN)/python -m experiments.bench.deepxde_examples)

pinnacle records: .venv/.demo
	$(BIN)/python -m experiments.bench $(or $(CONFIG),configs/$@.toml)

networks: .venv/.bench
equations: .venv/.demo
networks equations:
	set -e; for config in $(or $(CONFIG),configs/$@*.toml); do \
		$(BIN)/python -m experiments.bench $$config; done

fine-tuning: .venv/.bench
	$(BIN)/python -m experiments.fine_tuning $(CONFIG)
	$(if $(CONFIG),,$(BIN)/python -m experiments.policy)

scripts: .venv/.bench
	$(BIN)/python -m experiments.scripts $(CONFIG)

libraries: .venv/.libraries
	$(BIN)/python -m experiments.scripts.libraries $(CONFIG)

study: .venv/.study
	$(BIN)/python -m experiments.study $(CONFIG)
	$(if $(CONFIG),,$(BIN)/python -m experiments.study.bounded)

answers: .venv/.test
	$(BIN)/python -m experiments.answers $(CONFIG)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

# Each dependency is pinned to the least version that pyproject.toml allows.
.venv-oldest/.test: pyproject.toml
	$(OLDEST_PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/python -m pip install --quiet --editable ".[core-test]" \
		$$(sed -n 's/^dependencies = //p' pyproject.toml | tr -d '[]",' | sed 's/>=/==/g')
	touch $@
