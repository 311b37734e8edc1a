PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test goldens test-cpus test-windows test-vapoursynth lint

demo: $(VENV)/.installed
	mkdir -p out
	$(BIN)/codecfilt denoise samples/noisy.mp4 out/denoised.mp4 --crf 20 -y
	$(BIN)/codecfilt compare samples/noisy.mp4 out/denoised.mp4 --report out/page.html -y
	$(BIN)/codecfilt measure samples/noisy.mp4 --reference samples/clean.mp4 --report out/report.html -y

test: $(VENV)/.installed-dev
	$(BIN)/pytest -q -n 2 --dist worksteal

goldens: $(VENV)/.installed-dev
	WRITE_GOLDENS=1 $(BIN)/pytest -q -n 2 tests/golden

test-cpus: $(VENV)/.installed-dev
	$(BIN)/python -m tests.kernels.other_cpus

test-windows: $(BIN)/pip
	$(BIN)/python tests/under_wine.py -q -n 2 --dist worksteal

# VapourSynth's wheels need Python 3.12: make test-vapoursynth PYTHON=python3.12 VENV=.venv-vapoursynth
test-vapoursynth: $(BIN)/pip
	$(BIN)/pip install -q -e ".[bench,vapoursynth]" hypothesis pytest
	$(BIN)/python -c "import vapoursynth"
	$(BIN)/pytest -q tests/test_vapoursynth.py

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e ".[dev]"
	touch $@ $(VENV)/.installed
