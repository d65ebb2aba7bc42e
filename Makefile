PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test lint reproduce learned figures bench

run: .venv/.library
	$(BIN)/jaxrb compare three-state --out results/three-state

test: .venv/.dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

reproduce: .venv/.library
	$(BIN)/python -m experiments

learned: .venv/.library
	$(BIN)/python -m experiments.choose_alpha
	$(BIN)/python -m experiments.learned_family

figures: .venv/.library
	$(BIN)/python -m experiments.publish

bench: .venv/.dev
	$(BIN)/python -m experiments.bench

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit("jaxrb needs Python 3.11 or later: make PYTHON=..." if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv .venv

.venv/.library: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e '.[dev]'
	touch $@ .venv/.library
