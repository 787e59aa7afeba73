PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LOWEST := build/lowest

.PHONY: demo test test-lowest test-servers lint docs pictures card-check

demo: $(VENV)/.with-all
	$(BIN)/anova-gpu demo

# Many tests start Python anew, and a container may forbid it to keep its bytecode.
test: $(VENV)/.with-test
	$(BIN)/python -m compileall -q anova_gpu bench
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

# Each ">=" of pyproject.toml becomes "==". The pandas is of the same age as that Dask.
test-lowest:
	$(PYTHON) -m venv $(LOWEST)
	grep -oE '"[a-z][^"]*>=[0-9.]+"' pyproject.toml \
		| sed -E 's/"|\[.*\]//g; s/>=/==/' > $(LOWEST)/bounds.txt
	$(LOWEST)/bin/pip install --quiet --no-compile --constraint $(LOWEST)/bounds.txt \
		--editable ".[all]" "pandas==2.2.*" pytest
	NUMBA_CACHE_DIR=$(LOWEST)/numba $(LOWEST)/bin/pytest tests/test_each_dependency.py

# It needs PostgreSQL's server programs, and Java for Spark.
test-servers: $(VENV)/.with-servers
	$(BIN)/pytest -m server

lint: $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/hadolint docker/Dockerfile.*
	$(BIN)/shellcheck docker/*.sh .ci/run

docs: $(VENV)/.with-docs
	PATH="$(abspath $(BIN)):$$PATH" mkdocs build

pictures: $(VENV)/.with-test $(VENV)/.with-torch
	$(BIN)/python docs/examples.py

# With the Python at hand, and no installing. docs/gpu.md tells of OUT, DATA and OPTIONS.
card-check:
	$(PYTHON) -m bench.card \
		$(if $(OUT),--out "$(OUT)") $(if $(DATA),--data "$(DATA)") $(OPTIONS)

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

# One stamp per extra, so that each is installed once.
$(VENV)/.with-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
