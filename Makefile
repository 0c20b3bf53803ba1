VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: demo test lint wheel bench reports pins
.PRECIOUS: $(VENV)/.group-%

demo: $(VENV)/.claimzoo
	$(BIN)/claimzoo demo

test: $(VENV)/.group-test
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal

lint: $(VENV)/.group-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel: $(VENV)/.claimzoo
	rm -rf dist
	$(BIN)/python -m pip wheel --quiet --no-deps --wheel-dir dist .

bench: $(VENV)/.group-studies
	for script in benchmarks/*_speed.py benchmarks/hmm_scale.py benchmarks/trend_*.py; do $(BIN)/python $$script || exit; done

reports: $(VENV)/.group-studies
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python reports/execute.py

# Record the versions in the environment, once the tests pass in it.
pins: $(VENV)/.group-test $(VENV)/.group-lint $(VENV)/.group-studies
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
