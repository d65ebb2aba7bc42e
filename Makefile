PYTHON ?= python3
BIN := .venv/bin
FUSE_LOOPS := --xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000

.PHONY: run test quick lint floors reproduce follow-ups coverage gradients learners learned figures bench

run: .venv/.library
	$(BIN)/jaxrb compare three-state --out results/three-state

test: .venv/.dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder

quick: .venv/.dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 -m "not slow"

floors: .venv/.dev
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv-floors
	$(BIN)/uv pip install --quiet --python .venv-floors --resolution lowest-direct -e '.[gymnasium,pandas]'
	$(BIN)/uv pip install --quiet --python .venv-floors beartype hypothesis pytest pytest-xdist
	.venv-floors/bin/pytest -q -n auto --maxprocesses 4 -m "not slow" --ignore tests/test_experiments.py

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/mkdocs build --strict

reproduce: .venv/.library
	XLA_FLAGS="$(FUSE_LOOPS) $$XLA_FLAGS" $(BIN)/python -m experiments

follow-ups: .venv/.library
	$(BIN)/python -m experiments.fleet_gap
	$(BIN)/python -m experiments.two_set_gap

coverage: .venv/.library
	$(BIN)/python -m experiments.coverage
	$(BIN)/python -m experiments.evidence

gradients: .venv/.library
	$(BIN)/python -m experiments.choose_alpha
	$(BIN)/python -m experiments.split_budget
	$(BIN)/python -m experiments.decision_focused

learners: .venv/.library
	$(BIN)/python -m experiments.learners

learned: .venv/.library
	$(BIN)/python -m experiments.learned_family

figures: .venv/.library
	$(BIN)/python -m experiments.concepts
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
	$(BIN)/python -m pip install --quiet uv
	@# uv is a minute sooner, but does not read pip's settings.
	$(BIN)/uv pip install --quiet --python .venv -e '.[dev]' || $(BIN)/python -m pip install --quiet -e '.[dev]'
	touch $@ .venv/.library
