# Each target makes its own virtual environment under .venvs/, so Python and make are enough.
PYTHON ?= python3
DEMO := .venvs/demo
DEV := .venvs/dev
LOWEST := .venvs/lowest

PIP = $(@D)/bin/pip install --quiet --disable-pip-version-check
# EPANET's package has no wheels for Python 3.13 and newer. Building it takes a C++ compiler and a
# newer SWIG than most systems have, whose own launcher does not work inside pip's isolated build.
# The build leaves EPANET's shared library out of the wheel, so it is linked in statically.
EPANET_BUILD = data=$$(echo $(abspath $(@D))/lib/*/site-packages/swig/data) && \
  export PATH="$$data/bin:$$PATH" SWIG_LIB="$$(echo $$data/share/swig/*)" \
  CMAKE_ARGS='-DBUILD_SHARED_LIBS=OFF -DCMAKE_POSITION_INDEPENDENT_CODE=ON'

# The tests start the program many times, which is slow if it is compiled anew each time.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-lowest style lint bench proto clean

demo: $(DEMO)/installed
	@$(DEMO)/bin/streamd demo $(ARGS)

# Three workers keep two cores busy while some tests wait for a broker.
test: $(DEV)/installed
	$(DEV)/bin/pytest -n 3 --dist worksteal -m 'not slow' $(ARGS)

test-slow: $(DEV)/installed
	$(DEV)/bin/pytest -n 3 --dist worksteal -m slow $(ARGS)

# The examples and a live run on the pip-installed broker, at the lowest declared versions.
test-lowest: $(LOWEST)/installed
	CI= NUMBA_CACHE_DIR=$(abspath $(LOWEST))/cache STREAMD_TEST_BROKER=iotcore $(LOWEST)/bin/pytest \
	  tests/test_docs.py tests/cli/test_commands.py tests/ingest/test_sparkplug.py \
	  tests/ingest/test_tables.py tests/ingest/test_parquet.py \
	  tests/service/test_daemon.py::test_samples_in_results_and_metrics_out

style: $(DEV)/installed
	$(DEV)/bin/ruff check .
	$(DEV)/bin/ruff format --check .
	$(DEV)/bin/lint-imports

lint: style
	$(DEV)/bin/mypy

bench: $(DEV)/installed
	$(DEV)/bin/python -m benchmarks $(ARGS)

# Code from this old compiler runs on every protobuf that pyproject.toml allows.
proto:
	$(PYTHON) -m venv .venvs/proto
	.venvs/proto/bin/pip install --quiet 'grpcio-tools==1.62.*' 'setuptools<80'
	.venvs/proto/bin/python -m grpc_tools.protoc -I. --python_out=. streamd/ingest/payloads/sparkplug.proto

clean:
	rm -rf .venvs

$(LOWEST)/installed: pyproject.toml
	@echo "Installing the lowest versions into $(@D) ..."
	@$(PYTHON) -m venv --clear $(@D)
	@$(PYTHON) -m testbed.lowest > $(@D)/lowest.txt
	@$(PIP) --constraint $(@D)/lowest.txt --editable '.[all]' pytest jsonschema
	@touch $@

.venvs/%/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "streamd needs Python 3.11 or newer: make PYTHON=python3.11")'
	@echo "Installing into $(@D) ..."
	@$(PYTHON) -m venv $(@D)
	@if $(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 13))'; then \
	  $(PIP) 'swig>=4.3' && $(EPANET_BUILD) && $(PIP) --no-cache-dir owa-epanet; fi
	@$(PIP) --editable '.[$*]'
	@if [ $* = dev ]; then $(@D)/bin/python -m testbed.kernels; fi
	@touch $@
