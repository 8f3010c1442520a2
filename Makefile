PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.ready

.PHONY: demo quick test lint docs paper benchmark

demo: $(READY)
	$(BIN)/torchsubmod solve configs/digits.toml --overwrite
	$(BIN)/torchsubmod balance configs/digits.toml --overwrite

# The tests' tensors are tiny, so processes help where threads don't.
test: $(READY)
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadgroup $(ARGS)

quick:
	$(MAKE) test ARGS="--quick $(ARGS)"

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# From scratch each time, because Sphinx repeats no warning for a page that it has cached.
docs: $(READY)
	$(BIN)/python -m sphinx --fail-on-warning --fresh-env --quiet docs build/docs

paper: $(READY)
	$(BIN)/python scripts/reproduce_paper.py configs/paper.toml

# DATA is the folder that docs/benchmarks.md describes.
benchmark: $(READY)
	$(BIN)/python scripts/benchmark_maximize.py configs/maximize.toml --data "$(DATA)"
	$(BIN)/python scripts/benchmark_limits.py "$(DATA)"
	$(BIN)/python scripts/benchmark_moves.py configs/maximize.toml --data "$(DATA)"
	$(BIN)/python scripts/benchmark_pipeline.py "$(DATA)/gset/G22.txt"
	$(BIN)/python scripts/benchmark_schemes.py "$(DATA)/tkp/I25"
	$(BIN)/python scripts/benchmark_online.py
	$(BIN)/python scripts/benchmark_select.py
	$(BIN)/python scripts/benchmark_scale.py
	$(BIN)/python scripts/benchmark_ranks.py
	$(BIN)/python scripts/benchmark_time_limits.py
	$(BIN)/python scripts/benchmark_start.py
	$(BIN)/python scripts/benchmark_warm_start.py "$(DATA)"
	$(BIN)/python scripts/benchmark_cross.py --processes 2

# torch goes in first, so that the package's range doesn't pull another build.
$(READY): pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet torch==2.13.0
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@
