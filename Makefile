# Each target sets up what it needs in .venv, at the versions in constraints.txt.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
PYTEST := $(BIN)/pytest --numprocesses 3 --dist worksteal

.PHONY: demo test interop faults soak lint examples clean

demo: .venv/.run
	exec $(BIN)/imcd demo $(ARGS)

test: .venv/.test
	$(PYTEST) --ignore tests/interop --ignore tests/faults --ignore tests/soak $(ARGS)

interop: .venv/.test tests/interop/node_modules/.package-lock.json
	$(PYTEST) tests/interop $(ARGS)

faults: .venv/.test
	$(PYTEST) tests/faults $(ARGS)

soak: .venv/.test
	$(BIN)/python -m tests.soak $(ARGS)

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

examples: .venv/.run
	$(BIN)/python -m examples.page

clean:
	rm -rf .venv tests/interop/node_modules

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "imcd needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --editable .
	@touch $@

.venv/.test .venv/.lint: .venv/.%: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --editable '.[$*]'
	@touch $@

tests/interop/node_modules/.package-lock.json: tests/interop/package-lock.json
	@command -v npm > /dev/null || { echo "make interop needs Node.js and npm"; exit 1; }
	cd tests/interop && npm ci --ignore-scripts --no-audit --no-fund
