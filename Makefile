# `make demo` and `make test` set up all that they need, in .venv.
PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
export PATH := $(BIN):$(PATH)

KERNELS := $(shell find cython_kernels -type f)

.PHONY: demo test test-slow lint docs data wheel clean

demo: $(VENV)/installed
	mkdir -p demo
	$(BIN)/hpcda example tracer > demo/tracer.toml
	$(MPIEXEC) -n 2 $(BIN)/hpcda run demo/tracer.toml --output demo/tracer --overwrite
	$(BIN)/hpcda report demo/tracer

test: $(VENV)/installed-test
	$(BIN)/pytest -q -rsfE -n 2 --dist worksteal

test-slow: $(VENV)/installed-test
	$(BIN)/pytest -q -rsfE -n 2 --dist worksteal -m slow --timeout 1800

# mypy reads the types of the optional libraries, which come with the tests.
lint: $(VENV)/installed-lint $(VENV)/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

data:
	bash tests/fetch_data.sh "$${HPCDA_SHARED:-../shared}/data"

docs: $(VENV)/installed-docs
	$(BIN)/mkdocs build
	@echo "Open build/site/index.html"

# The wheel is built from the source distribution, so both are known to be whole.
wheel: | $(BIN)/python
	$(BIN)/pip install -q auditwheel build patchelf
	rm -rf build/wheel
	$(BIN)/python -m build --outdir build/wheel >$(VENV)/wheel.log 2>&1 || { cat $(VENV)/wheel.log; exit 1; }
	$(BIN)/auditwheel repair --strip --wheel-dir dist build/wheel/*.whl
	cp build/wheel/*.tar.gz dist

# Open MPI refuses root, as in a container, and more ranks than cores. Others ignore these.
MPIEXEC = env OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 \
	OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe mpiexec

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# The site's MPI if it has a launcher and a library that loads; otherwise MPICH from PyPI.
$(VENV)/installed: pyproject.toml setup.py $(KERNELS) | $(BIN)/python
	$(BIN)/pip install -q -e '.[plot]'
	(command -v mpiexec && $(BIN)/python -c 'import mpi4py; mpi4py.rc(initialize=False); import mpi4py.MPI') \
		>/dev/null 2>&1 || $(BIN)/pip install -q mpich
	$(BIN)/python -m compileall -q hpcda
	touch $@

# An extra's packages, without building the kernels again.
$(VENV)/installed-%: $(VENV)/installed
	$(BIN)/python -c 'import tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["optional-dependencies"]["$*"], sep="\n")' \
		| $(BIN)/pip install -q -r /dev/stdin
	touch $@

clean:
	rm -rf $(VENV) build demo dist hpcda.egg-info hpcda/_kernels/*.so
