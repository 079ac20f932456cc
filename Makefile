# Each target sets up what it needs in .venv, so it works on a fresh clone.
PYTHON ?= python3
BIN := .venv/bin
SOURCES := $(wildcard cext/*/*) setup.py pyproject.toml
KERNEL_TESTS := tests/trajectories tests/stability/test_roots.py tests/steady/test_transmission_routes.py \
	tests/steady/test_several_states.py

.PHONY: demo test lint docs examples wheel bench sanitize clean

demo: .venv/.with-plot
	$(BIN)/mckendrick demo --figure demo.png

test: .venv/.with-test
	$(BIN)/python -m pytest -q -n auto --dist worksteal $(ARGS)

lint: .venv/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Any warning fails the build, a broken link among them.
docs: .venv/.with-docs
	$(BIN)/sphinx-build -q --fail-on-warning --fresh-env -c docs/site -d build/doctrees . build/site
	@echo "The manual is in build/site/index.html"

# chickenpox.py needs data files, which are not part of the project.
examples: .venv/.with-plot
	mkdir -p build/examples
	cd build/examples && for script in $(filter-out %/chickenpox.py,$(wildcard examples/*.py)); do \
		echo "$$script"; MPLBACKEND=Agg ../../$(BIN)/python ../../$$script || exit 1; done

# Builds a wheel from the source distribution, and runs it in a new environment outside the checkout.
wheel:
	set -e; away=$$(mktemp -d); trap 'rm -rf "$$away"' EXIT; mkdir "$$away/tree"; \
		git ls-files -z | xargs -0 tar cf - | tar xf - -C "$$away/tree"; cd "$$away"; \
		$(PYTHON) -m venv builder; builder/bin/pip install -q build; \
		builder/bin/python -m build tree > log 2>&1 || { cat log; exit 1; }; \
		$(PYTHON) -m venv user; CC=false user/bin/pip install -q --only-binary :all: tree/dist/*.whl; \
		rm -rf tree; user/bin/mckendrick demo

bench: .venv/.with-bench
	$(BIN)/python -m pytest -q bench $(ARGS)

# The checked kernels are built into a copy of the package, so the fast ones stay in place.
sanitize: .venv/.with-test
	$(BIN)/pip install -q "setuptools>=77" Cython
	MCKENDRICK_CHECKED=1 $(BIN)/python setup.py -q build --build-base build/sanitize --build-lib build/sanitize/lib
	PYTHONPATH=$(CURDIR)/build/sanitize/lib ASAN_OPTIONS=detect_leaks=0 \
		LD_PRELOAD="$$($(CC) -print-file-name=libasan.so) $$($(CC) -print-file-name=libstdc++.so)" \
		$(BIN)/python -m pytest -q -n auto --dist worksteal $(KERNEL_TESTS) $(ARGS)

clean:
	rm -rf .venv build dist docs/api src/*.egg-info src/mckendrick/kernels/*.so src/mckendrick/kernels/*/*.so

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
