VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: demo test fuzz lint wheel docs bench accuracy calibration reports pins
.PRECIOUS: $(VENV)/.group-%

demo: $(VENV)/.claimzoo
	$(BIN)/claimzoo demo

test: $(VENV)/.group-test
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal

fuzz: $(VENV)/.group-test
	CLAIMZOO_PROPERTIES=long $(BIN)/python -m pytest tests/tables/test_formula_fuzzing.py tests/tables/reading/test_reader_fuzzing.py tests/test_invariance.py

lint: $(VENV)/.group-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel: $(VENV)/.claimzoo
	rm -rf dist
	$(BIN)/python -m pip wheel --quiet --no-deps --wheel-dir dist .

docs: $(VENV)/.group-docs
	$(BIN)/python -m sphinx --quiet --fail-on-warning docs build/docs

# Run every script, and fail at the end if any did.
run_each = failed=0; for script in $(1); do $(BIN)/python benchmarks/$$script.py || failed=1; done; exit $$failed

bench: $(VENV)/.group-studies
	$(call run_each,hmm_speed credibility_speed pricing_speed trend_speed mixture_speed capital_speed reserving_speed reading_speed refusals waits sizes cluster)

accuracy: $(VENV)/.group-studies
	$(call run_each,pricing laplace_accuracy hmm_regimes trend_table1 trend_schedule_p trend_skewed trend_point_fits mixture_accuracy mixture_layers capital_years capital_peers verdicts stacking misfits_rating misfits_tails severity reserving)

calibration: $(VENV)/.claimzoo
	$(BIN)/python -m benchmarks.calibration --workers 2

reports: $(VENV)/.group-studies
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python reports/execute.py

# Record the versions in the environment, once the tests pass in it.
pins: $(VENV)/.group-test $(VENV)/.group-lint $(VENV)/.group-docs $(VENV)/.group-studies
	{ echo "# The versions that the tests last passed with. Written by 'make pins'."; \
	  $(BIN)/python -m pip list --format freeze --exclude-editable --exclude pip; } > constraints.txt

$(VENV)/.created:
	python="$$(PYTHON='$(PYTHON)' sh scripts/find-python)" && "$$python" -m venv $(VENV)
	$(BIN)/python -m pip install --quiet "pip>=25.1"
	touch $@

$(VENV)/.claimzoo: $(VENV)/.created pyproject.toml constraints.txt
	@echo "Installing claimzoo into $(VENV). The first time takes a few minutes."
	$(INSTALL) --editable .
	touch $@

$(VENV)/.group-%: $(VENV)/.claimzoo
	$(INSTALL) --group $*
	touch $@
