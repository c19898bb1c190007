PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test quick lint docs tutorials benchmarks

demo: $(VENV)/installed
	$(BIN)/vip-rsm demo --overwrite

test: $(VENV)/installed-dev
	OMP_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile

quick: $(VENV)/installed-dev
	OMP_NUM_THREADS=1 $(BIN)/pytest -m quick -n auto --maxprocesses 4 --dist loadfile

docs: $(VENV)/installed-dev
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs . build/manual

tutorials: $(VENV)/installed-dev
	$(BIN)/python tutorials/refresh.py

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmarks: $(VENV)/installed-dev
	for name in speed paper_studies five_sigma depth ranking false_alarms limits astrometry spectral scale; do \
		$(BIN)/python benchmarks/$$name.py || exit; \
	done

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/installed
