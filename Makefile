PYTHON ?= python3
# Tests mostly wait on real servers, so even two cores can run three at once.
JOBS ?= 3
BIN := .venv/bin
SOURCES := cli replay proxy scaler policy
C_TYPES := $(shell find $(SOURCES) -name '*.pxd')
HOT := $(C_TYPES) $(wildcard $(C_TYPES:.pxd=.py)) $(shell find $(SOURCES) -name '*.pyx')

.PHONY: build demo test test-node soak lint format bench fuzz docs clean

build: .venv/compiled

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -c constraints.txt Cython setuptools
	COMPILE_LATER=1 $(BIN)/pip install --quiet -c constraints.txt --no-build-isolation -e '.[dev]'
	touch $@

.venv/compiled: .venv/installed setup.py $(HOT)
	$(BIN)/python setup.py --quiet build_ext --inplace
	touch $@

demo: build
	$(BIN)/ebbcache demo $(ARGS)

test: lint
	$(BIN)/pytest --numprocesses $(JOBS) --dist loadfile $(ARGS)

test-node: build
	cd tests/clients/node && npm install --no-package-lock --no-audit --no-fund --ignore-scripts
	$(BIN)/pytest tests/clients/node/run_clients.py $(ARGS)

soak: build
	$(BIN)/pytest -s tests/faults/soak.py $(ARGS)

.PHONY: test-docker
test-docker: build
	deploy/test/with-engine $(BIN)/pytest tests/docker/run_stack.py $(ARGS)

lint: build
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: build
	$(BIN)/ruff format --quiet .
	$(BIN)/ruff check --fix --quiet --output-format concise .
	$(BIN)/ruff format --quiet .

bench: build
	$(BIN)/python -m benchmarks.proxy_cpu $(ARGS)

.PHONY: papers
papers: build
	$(BIN)/python -m benchmarks.papers $(TRACES) $(ARGS)

fuzz: build
	$(BIN)/pip install --quiet -c constraints.txt atheris
	$(BIN)/python -m fuzz $(ARGS)

docs: build
	set -e; for page in $(basename $(notdir $(wildcard tools/*_page.py))); do $(BIN)/python -m tools.$$page; done
	$(BIN)/python -m tools.dashboards

clean:
	rm -rf .venv build dist *.egg-info
	find $(SOURCES) -name '*.so' -delete
