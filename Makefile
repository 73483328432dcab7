# Every target makes its own virtual environment: only Python 3.11+ and make are needed.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = -m pytest --numprocesses=2 --dist=worksteal
KERNEL_TESTS ?= tests/numerics tests/samplers
FAMILY_KERNEL_TESTS = $(wildcard tests/families/*/sampling) tests/families/binary/test_sampler.py tests/families/index
STUDY_FILES = $(wildcard $(foreach folder,coverage models papers,benchmarks/$(folder)/[a-z]*.py))
STUDIES ?= $(subst /,.,$(STUDY_FILES:benchmarks/%.py=%)) invariances

.PHONY: demo test test-plain test-bounds test-oldest lint docs reference vignettes studies speed

# Fit Engel's food expenditure data and print the analysis.
demo: $(VENV)/.with-plot
	@$(BIN)/python -c 'import bqreg; \
	engel = bqreg.datasets.load("engel"); \
	result = bqreg.quantreg("foodexp ~ income", engel, tau=[0.1, 0.5, 0.9]).fit(seed=0); \
	print(result.summary()); \
	print("\nDoes income act alike on low and high spenders?", result.test_equal_slopes(), sep="\n")'

# The tests, the doctests, the manual's code blocks and the vignettes. ARGS goes to pytest.
test: $(VENV)/.with-test
	$(BIN)/python $(PYTEST) $(ARGS)

# The kernels' tests under plain numba, with every index checked. KERNEL_TESTS chooses others: see docs/kernels.md.
test-plain: $(VENV)/.with-test
	BQREG_PLAIN_NUMBA=1 NUMBA_BOUNDSCHECK=1 $(BIN)/python $(PYTEST) $(KERNEL_TESTS) $(ARGS)

# The families' samplers with every index checked. Under plain numba they would take too long to compile.
test-bounds: $(VENV)/.with-test
	NUMBA_BOUNDSCHECK=1 $(BIN)/python $(PYTEST) $(FAMILY_KERNEL_TESTS) $(ARGS)

# All the tests on the oldest versions that pyproject.toml allows, which need Python 3.11 or 3.12.
test-oldest: $(VENV)-oldest/.ready
	$(VENV)-oldest/bin/python $(PYTEST) $(ARGS)

lint: $(VENV)/.with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy bqreg
	$(BIN)/lint-imports

# Build the manual as a site, in site/. To read it with search: .venv/bin/mkdocs serve
docs: $(VENV)/.with-docs
	$(BIN)/mkdocs build

# Rewrite the tables of docs/reference/ from the docstrings.
reference: $(VENV)/.with-dev
	$(BIN)/python docs/build_reference.py

# Render vignettes/*.py into docs/examples/, as Markdown with figures.
vignettes: $(VENV)/.with-plot
	$(BIN)/python vignettes/build.py

# Rerun the simulation studies, or some of them: make studies STUDIES="coverage.fixed_effects models.survival".
studies: $(VENV)/.with-benchmarks
	@set -e; for study in $(STUDIES); do printf '## %s\n\n' $$study; $(BIN)/python -m benchmarks.$$study $(ARGS); done

# Time bqreg beside its peers, among them R's MCMCpack, quantreg and conquer if R has them. ARGS goes to benchmarks/speed/against_peers.py.
speed: $(VENV)/.with-benchmarks $(VENV)-pymc/.ready
	@$(BIN)/python -m benchmarks.speed.against_peers --pymc-python $(VENV)-pymc/bin/python $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[$*]'
	@touch $@

$(VENV)-oldest/.ready: pyproject.toml .ci/floors.py
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python .ci/floors.py > $(@D)/floors.txt
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check --constraint $(@D)/floors.txt --editable '.[test]'
	@touch $@

# PyMC holds numba and matplotlib back, so it gets an environment of its own.
$(VENV)-pymc/.ready:
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check pymc nutpie 'matplotlib<3.11'
	@touch $@
