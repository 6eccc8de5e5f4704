PYTHON ?= python3
BIN := .venv/bin
PAPER ?= outputs/paper
SWEEP := $(BIN)/python launch.py launcher=local

.PHONY: install run test test-slow test-slurm lint bench paper

install: .venv/.dev

run: .venv/.base
	$(BIN)/python launch.py

test: .venv/.dev
	$(BIN)/pytest -n 2 --dist loadfile

test-slow: .venv/.dev
	$(BIN)/pytest -m slow

test-slurm: .venv/.dev
	tests/slurm/with_cluster.sh $(BIN)/pytest -m slurm tests/slurm

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: .venv/.bench
	$(BIN)/python -m benchmarks.speed

# Sweeps that overlap share a directory, so that no run is trained twice.
paper: .venv/.base
	$(SWEEP) +sweep=paper "hydra.sweep.dir=$(PAPER)/main"
	$(SWEEP) +sweep=equal_grad_steps "hydra.sweep.dir=$(PAPER)/main"
	$(SWEEP) +sweep=segments "hydra.sweep.dir=$(PAPER)/ablations"
	$(SWEEP) +sweep=bootstraps "hydra.sweep.dir=$(PAPER)/ablations"
	$(SWEEP) +sweep=tuned "hydra.sweep.dir=$(PAPER)/tuned"
	$(BIN)/apg-bench report "$(PAPER)"
	$(BIN)/python -m apg_bench.report.paper "$(PAPER)" docs
	$(BIN)/python -m benchmarks.animation docs/media/policies.gif \
		$(foreach env,point_mass_simple point_mass_navigate push_t franka_reach,"$(PAPER)/tuned/env-$(env)_algo-apg_seed-0")

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install -c constraints.txt -e .
	touch $@

.venv/.dev .venv/.bench: .venv/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install -c constraints.txt -e ".[$*]"
	touch .venv/.base $@
