PYTHON ?= python3
BIN := .venv/bin
KERNELS := $(wildcard torchacos/_kernels/cpu/cpp/*)

.PHONY: demo test lint native triton lowest gpu

demo: .venv/installed
	$(BIN)/torchacos demo

test: .venv/installed-dev
	$(BIN)/pytest $(ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

native: .venv/installed-dev
	tests/kernels/check_native.sh $(BIN)/python

triton: .venv/installed-dev
	$(BIN)/python -m tests.kernels.compile_triton

lowest: .venv/installed-dev
	tests/check_lowest.sh $(BIN)

gpu: .venv/installed-dev
	$(BIN)/torchacos info
	$(BIN)/pytest --device cuda
	$(BIN)/python -m experiments.speed.benchmark --device cuda --groups '[sacos,acos,backward,presets]'

.venv/installed: pyproject.toml setup.py $(KERNELS)
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --editable '.[video]'
	touch $@

.venv/installed-dev: pyproject.toml setup.py $(KERNELS)
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --editable '.[test,lint]'
	touch $@ .venv/installed
