# Each target makes its own virtual environment under .venvs/, so Python and make are enough.
PYTHON ?= python3
DEMO := .venvs/demo
DEV := .venvs/dev

# The tests start the program many times, which is slow if it is compiled anew each time.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint bench clean

demo: $(DEMO)/installed
	@$(DEMO)/bin/streamd demo $(ARGS)

test: $(DEV)/installed
	$(DEV)/bin/pytest -n auto --maxprocesses 4 --dist worksteal $(ARGS)

lint: $(DEV)/installed
	$(DEV)/bin/ruff check .
	$(DEV)/bin/ruff format --check .
	$(DEV)/bin/mypy

bench: $(DEV)/installed
	$(DEV)/bin/python -m benchmarks $(ARGS)

clean:
	rm -rf .venvs

.venvs/%/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "streamd needs Python 3.11 or newer: make PYTHON=python3.11")'
	@echo "Installing into $(@D) ..."
	@$(PYTHON) -m venv $(@D)
	@$(@D)/bin/pip install --quiet --disable-pip-version-check --editable '.[$*]'
	@touch $@
