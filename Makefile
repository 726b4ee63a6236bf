# Each target sets up what it needs, in a virtual environment of its own.
PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin

.PHONY: demo test test-oldest lint docs pictures reference bench bench-quick

demo: $(VENV)/with-plot
	@$(BIN)/python examples/demo.py

test: $(VENV)/with-dev
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

# Every "name>=version" of pyproject.toml, as "name==version". They need the oldest Python too.
test-oldest:
	$(PYTHON) -m venv build/oldest
	grep -o '"[a-z][^"]*>=[^"]*"' pyproject.toml | sed 's/"//g; s/\[.*\]//; s/>=/==/' > build/oldest.txt
	PIP_CONSTRAINT=build/oldest.txt $(MAKE) test VENV=build/oldest

lint: $(VENV)/with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy qcm
	$(BIN)/lint-imports

docs: $(VENV)/with-docs
	$(BIN)/python -m docs.website

# The gallery's pictures. Those of the paper are timed, so docs/mathematics.md gives their command.
pictures: $(VENV)/with-plot
	rm -rf build/pictures && mkdir -p build/pictures
	cd build/pictures && for script in $(filter-out %/paper_figures.py,$(wildcard examples/*.py)); do \
		$(BIN)/python ../../$$script || exit 1; done
	cp build/pictures/runs/*.png docs/images

reference: $(VENV)/with-plot
	$(BIN)/python -m docs.reference

bench: $(VENV)/with-bench
	$(BIN)/python -m benchmarks

bench-quick: $(VENV)/with-plot
	$(BIN)/python -m benchmarks.race morse-512 landau-zener rz-50 transmon

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/with-%: pyproject.toml | $(BIN)/python
	@echo "Installing qcm into $(VENV) and compiling its kernels. That takes a minute or two."
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	@touch $@
