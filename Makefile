PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo docs quick test test-lowest clean

install: .venv/installed

.venv/installed: setup.cfg pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-test: .venv/installed
	$(BIN)/python -m pip install --quiet --editable '.[atlas,docs,test]'
	touch $@

demo: install
	rm -rf demo/scan demo/maps
	$(BIN)/r2qsm-tools simulate demo/scan --rate 0.2 --kind variable
	$(BIN)/r2qsm demo/scan demo/maps --labels demo/scan/derivatives/truth
	@echo "The maps are in demo/maps/sub-01/anat. Open demo/maps/sub-01.html to see them."

docs: .venv/installed-test
	rm -rf docs/_build
	$(BIN)/sphinx-build --quiet --fail-on-warning --keep-going docs docs/_build
	@echo "Open docs/_build/index.html."

PYTEST := pytest -n 2 --dist worksteal

quick: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/$(PYTEST) -m 'not slow'

test: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/$(PYTEST)

# Each library that setup.cfg gives a lower bound, at that bound. Give it PYTHON=python3.10 for the lowest Python too.
test-lowest:
	rm -rf .venv-lowest
	$(PYTHON) -m venv .venv-lowest
	sed -nE 's/^ +([A-Za-z0-9_-]+) >=([^,;]+).*/\1==\2/p' setup.cfg > .venv-lowest/lowest.txt
	.venv-lowest/bin/python -m pip install --quiet --constraint .venv-lowest/lowest.txt --editable '.[atlas,test]'
	NUMBA_CACHE_DIR=$(CURDIR)/.venv-lowest/kernels .venv-lowest/bin/$(PYTEST)

clean:
	rm -rf .venv .venv-lowest build dist demo docs/_build docs/python *.egg-info
