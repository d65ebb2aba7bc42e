# The Pythons that pyproject.toml allows. If python3 is not one of them, the newest that is installed is used.
VERSIONS := 3.14 3.13 3.12 3.11
IS_ALLOWED := import sys; sys.exit("%d.%d" % sys.version_info[:2] not in "$(VERSIONS)".split())
first_allowed = $(shell for name in $(1); do $$name -c '$(IS_ALLOWED)' 2>/dev/null && echo $$name && break; done)
PYTHON ?= $(or $(call first_allowed,python3 $(VERSIONS:%=python%)),python3)
NEWEST_PYTHON ?= $(firstword $(VERSIONS))
PARALLEL := -q -n auto --maxprocesses 4
BY_FILE := --dist loadfile --no-loadscope-reorder
# These tests spend longer running their programs than compiling them, so XLA optimises those.
MOSTLY_RUNNING := tests/test_manual.py tests/policies/test_laws.py tests/gradients/test_training.py \
	tests/gradients/test_gradients.py tests/policies/test_lemmas.py tests/cli/test_doctor.py
BIN := .venv/bin
FUSE_LOOPS := --xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000

.PHONY: run test test-long pins laws quick lint floors newest reproduce follow-ups coverage gradients learners learned figures notebooks bench

run: .venv/.library
	$(BIN)/jaxrb compare three-state --out results/three-state

test: .venv/.dev
	$(BIN)/pytest $(PARALLEL) $(BY_FILE) -m "not long"

test-long: .venv/.dev
	$(BIN)/pytest $(PARALLEL) $(BY_FILE) -m long $(addprefix --ignore=,$(MOSTLY_RUNNING) tests/test_pinned.py)
	XLA_LEVEL=1 $(BIN)/pytest $(PARALLEL) $(BY_FILE) -m long $(MOSTLY_RUNNING)

# Seeded outputs depend on the processor and on JAX's version, so CI does not compare them.
pins: .venv/.dev
	XLA_LEVEL=1 $(BIN)/pytest $(PARALLEL) tests/test_pinned.py

laws: .venv/.dev
	LAW_EXAMPLES=100 $(BIN)/pytest $(PARALLEL) tests/laws

quick: .venv/.dev
	$(BIN)/pytest $(PARALLEL) -m "not slow and not long"

floors: .venv/.dev
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv-floors
	$(BIN)/uv pip install --quiet --python .venv-floors --resolution lowest-direct -e '.[dask,gymnasium,pandas,xarray]'
	$(BIN)/uv pip install --quiet --python .venv-floors beartype hypothesis pytest pytest-xdist
	.venv-floors/bin/pytest $(PARALLEL) -m "not slow and not long" --ignore tests/test_experiments.py

# NEWEST_PYTHON is a version that uv can find or fetch, or the path of an interpreter.
newest: .venv/.dev
	$(BIN)/uv venv --quiet --clear --python $(NEWEST_PYTHON) .venv-newest
	$(BIN)/uv pip install --quiet --python .venv-newest --upgrade -e '.[dev]'
	.venv-newest/bin/pytest $(PARALLEL) $(BY_FILE) -m "not long"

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
	$(BIN)/python -m experiments.design_upkeep
	$(BIN)/python -m experiments.decision_focused

learners: .venv/.library
	$(BIN)/python -m experiments.learners

learned: .venv/.library
	$(BIN)/python -m experiments.learned_family

figures: .venv/.library
	$(BIN)/python -m experiments.concepts
	$(BIN)/python -m experiments.charging
	$(BIN)/python -m experiments.publish

notebooks: .venv/.dev
	$(BIN)/python -m pip install --quiet nbclient ipykernel
	$(BIN)/python -m experiments.notebooks

bench: .venv/.dev
	$(BIN)/python -m experiments.bench

$(BIN)/python:
	@$(PYTHON) -c '$(IS_ALLOWED)' || { echo "jaxrb needs one of the Pythons $(VERSIONS): make PYTHON=..."; exit 1; }
	$(PYTHON) -m venv .venv

.venv/.library: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv
	@# uv is a minute sooner, but does not read pip's settings.
	$(BIN)/uv pip install --quiet --python .venv -e '.[dev]' || $(BIN)/python -m pip install --quiet -e '.[dev]'
	touch $@ .venv/.library
