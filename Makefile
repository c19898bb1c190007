PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL = $(@D)/bin/pip install --quiet --no-compile
PARALLEL := -n auto --maxprocesses 4 --dist loadfile
QUICK := -m quick $(shell sed 's/::.*//' tests/quick.txt | sort -u)

# pip compiles no bytecode here, so each process would compile VIP anew unless Python may keep it.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test quick minima lint docs tutorials benchmarks

demo: $(VENV)/installed
	$(BIN)/vip-rsm demo --overwrite

test: $(VENV)/installed-dev
	OMP_NUM_THREADS=1 $(BIN)/pytest $(PARALLEL)

quick: $(VENV)/installed-dev
	OMP_NUM_THREADS=1 $(BIN)/pytest $(PARALLEL) $(QUICK)

minima: $(VENV)-minima/installed
	OMP_NUM_THREADS=1 NUMBA_CACHE_DIR=$(VENV)-minima/kernels $(VENV)-minima/bin/pytest $(QUICK)

docs: $(VENV)/installed-dev
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs . build/manual

tutorials: $(VENV)/installed-dev
	PATH=$(abspath $(BIN)):$$PATH $(BIN)/python tutorials/refresh.py
	$(BIN)/python benchmarks/pictures.py

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python .ci/docstrings.py

benchmarks: $(VENV)/installed-dev
	for name in real speed paper_studies five_sigma depth ranking false_alarms limits crowds detectors disks epochs errors astrometry spectral scale shortcuts; do \
		$(BIN)/python benchmarks/$$name.py || exit; \
	done

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/installed-dev: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable '.[dev]'
	touch $@ $(VENV)/installed

$(VENV)-minima/installed: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(PYTHON) .ci/minima.py > $(@D)/oldest.txt
	$(INSTALL) -r $(@D)/oldest.txt --editable . hypothesis opencv-python-headless pytest
	touch $@
