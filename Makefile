# Each target sets up what it needs in .venv, so it works on a fresh clone.
PYTHON ?= python3
BIN := .venv/bin
SOURCES := $(wildcard cext/*) setup.py pyproject.toml

.PHONY: demo test lint examples wheel bench sanitize clean

demo: .venv/.with-plot
	$(BIN)/mckendrick demo --figure demo.png

test: .venv/.with-test
	$(BIN)/python -m pytest -q -n auto --dist worksteal $(ARGS)

lint: .venv/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# chickenpox.py needs data files, which are not part of the project.
examples: .venv/.with-plot
	mkdir -p build/examples
	cd build/examples && for script in $(filter-out %/chickenpox.py,$(wildcard examples/*.py)); do \
		echo "$$script"; MPLBACKEND=Agg ../../$(BIN)/python ../../$$script || exit 1; done

# Builds a wheel from the source distribution, and runs it outside the checkout with no compiler in reach.
wheel: .venv/.with-lint
	rm -rf dist
	$(BIN)/python -m build > .venv/build.log 2>&1 || { cat .venv/build.log; exit 1; }
	set -e; away=$$(mktemp -d); trap 'rm -rf "$$away"' EXIT; $(PYTHON) -m venv "$$away"; \
		CC=false "$$away/bin/pip" install -q --only-binary :all: dist/*.whl; cd "$$away"; bin/mckendrick demo

bench: .venv/.with-bench
	$(BIN)/python -m pytest -q bench $(ARGS)

# The checked kernels are built into a copy of the package, so the fast ones stay in place.
sanitize: .venv/.with-test
	$(BIN)/pip install -q setuptools Cython
	MCKENDRICK_CHECKED=1 $(BIN)/python setup.py -q build --build-base build/sanitize --build-lib build/sanitize/lib
	PYTHONPATH=$(CURDIR)/build/sanitize/lib ASAN_OPTIONS=detect_leaks=0 \
		LD_PRELOAD="$$($(CC) -print-file-name=libasan.so) $$($(CC) -print-file-name=libstdc++.so)" \
		$(BIN)/python -m pytest -q -n auto tests/steady tests/stability tests/trajectories $(ARGS)

clean:
	rm -rf .venv build dist src/*.egg-info src/mckendrick/kernels/*.so

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.built: $(SOURCES) | $(BIN)/python
	$(BIN)/pip install -q -e .
	touch $@

# Installs the requirements of one extra, without building again.
.PRECIOUS: .venv/.with-%
.venv/.with-%: .venv/.built
	$(BIN)/pip install -q "mckendrick[$*]"
	touch $@
